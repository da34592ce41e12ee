"""The models of these tests in NumPyro. `pymc_models.py` has the same ones."""

import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions as dist
from numpyro import sample


def line(table):
    intercept = sample("Intercept", dist.Normal(0, 0.2))
    slope = sample("x", dist.Normal(0, 0.2))
    sigma = sample("sigma", dist.HalfNormal(0.3))
    sample("y", dist.Normal(intercept + slope * table.x.values, sigma), obs=table.y.values)


def shares(table):
    w = sample("w", dist.Dirichlet(np.array([2.0, 3.0, 4.0])))
    p = sample("p", dist.Beta(2, 5))
    numpyro.deterministic("odds", p / (1 - p))
    chance = numpyro.deterministic("chance", p * jnp.ones(len(table)))
    sample("kind", dist.Categorical(w), obs=table.kind.values)
    sample("hit", dist.Bernoulli(chance), obs=table.hit.values)


def supports(table):
    ordering = dist.transforms.OrderedTransform()
    sample("cuts", dist.TransformedDistribution(dist.Normal(0, 1).expand([2]), ordering))
    sample("L", dist.LKJCholesky(2, 3.0))
    top = sample("top", dist.Uniform(np.array([1.0, 2.0]), 4.0))
    sample("below", dist.Uniform(0, top[0]))
    sample("y", dist.Normal(sample("mu", dist.Normal(0, 1)), 1), obs=table.y.values)


def hierarchy(table):
    mu = sample("mu", dist.Normal(0, 1))
    tau = sample("tau", dist.HalfNormal(1))
    offset = sample("offset", dist.Normal(0, 1))
    level = numpyro.deterministic("level", mu + tau * offset)
    with numpyro.plate("rows", len(table)):
        sample("y", dist.Normal(level, 1), obs=table.y.values)


def penalised(table):
    mu = sample("mu", dist.Normal(0, 1))
    numpyro.factor("penalty", -2 * mu**2)
    sample("y", dist.Normal(mu, 1), obs=table.y.values)


def pseudo_observed(table):
    mu = sample("mu", dist.Normal(0, 1))
    sample("penalty", dist.Normal(mu, 0.5), obs=0.0)
    sample("y", dist.Normal(mu, 1), obs=table.y.values)


def flat(table):
    mu = sample("mu", dist.ImproperUniform(dist.constraints.real, (), ()))
    sample("y", dist.Normal(mu, 1), obs=table.y.values)


def empirical(table):
    mu = sample("mu", dist.Normal(table.y.mean(), 10))
    sample("y", dist.Normal(mu, 1), obs=table.y.values)


def discrete(table):
    sample("y", dist.Normal(sample("z", dist.Bernoulli(0.5)), 1), obs=table.y.values)


def sparse(table):
    sample("w", dist.Dirichlet(np.full(3, 0.05)))
    sample("y", dist.Normal(sample("mu", dist.Normal(0, 1)), 1), obs=table.y.values)


def of_rows(table):
    sample("fixed", dist.Normal(0, 1).expand([4]))
    noise = sample("noise", dist.Normal(0, 1).expand([len(table)]))
    sample("y", dist.Normal(noise, 1), obs=table.y.values)
