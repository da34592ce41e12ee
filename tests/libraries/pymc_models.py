"""The models of these tests in PyMC. `numpyro_models.py` has the same ones."""

import numpy as np
import pymc as pm


def line(table):
    with pm.Model() as model:
        intercept = pm.Normal("Intercept", 0, 0.2)
        slope = pm.Normal("x", 0, 0.2)
        sigma = pm.HalfNormal("sigma", 0.3)
        mean = intercept + slope * pm.Data("column", table.x)
        pm.Normal("y", mean, sigma, observed=table.y)
    return model


def shares(table):
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.array([2.0, 3.0, 4.0]))
        p = pm.Beta("p", 2, 5)
        pm.Deterministic("odds", p / (1 - p))
        chance = pm.Deterministic("chance", p * np.ones(len(table)))
        pm.Categorical("kind", w, observed=table.kind)
        pm.Bernoulli("hit", chance, observed=table.hit)
    return model


def supports(table):
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("cuts", 0, 1, shape=2, transform=ordered, initval=[-1, 1])
        pm.LKJCholeskyCov("L", n=2, eta=3.0, sd_dist=pm.Gamma.dist(20, 20))
        top = pm.Uniform("top", np.array([1.0, 2.0]), 4.0)
        pm.Uniform("below", 0, top[0])
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=table.y)
    return model


def hierarchy(table):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        tau = pm.HalfNormal("tau", 1)
        level = pm.Deterministic("level", mu + tau * pm.Normal("offset", 0, 1))
        pm.Normal("y", level, 1, observed=table.y)
    return model


def penalised(table):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        pm.Potential("penalty", -2 * mu**2)
        pm.Normal("y", mu, 1, observed=table.y)
    return model


def pseudo_observed(table):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 1)
        pm.Normal("penalty", mu, 0.5, observed=0.0)
        pm.Normal("y", mu, 1, observed=table.y)
    return model


def flat(table):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mu"), 1, observed=table.y)
    return model


def empirical(table):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", table.y.mean(), 10), 1, observed=table.y)
    return model


def discrete(table):
    with pm.Model() as model:
        pm.Normal("y", pm.Bernoulli("z", 0.5), 1, observed=table.y)
    return model


def sparse(table):
    with pm.Model() as model:
        pm.Dirichlet("w", np.full(3, 0.05))
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=table.y)
    return model


def of_rows(table):
    with pm.Model() as model:
        pm.Normal("fixed", 0, 1, shape=4)
        pm.Normal("y", pm.Normal("noise", 0, 1, shape=len(table)), 1, observed=table.y)
    return model


def subsampled(table):
    with pm.Model() as model:
        some = pm.Minibatch(table.y.values, batch_size=2)
        pm.Normal("y", pm.Normal("mu", 0, 1), 1, observed=some, total_size=len(table))
    return model


def partial_priors(table):
    with pm.Model() as model:
        pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=1, initval=np.zeros(2))
        pm.Uniform("narrowed", -5, 5, default_transform=pm.distributions.transforms.Interval(-1, 1))
        pm.Normal("y", pm.Uniform("whole", -5, 5), 1, observed=table.y)
    return model
