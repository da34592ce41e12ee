"""Reaction times that grow exponentially with lost sleep, from each subject's own baseline."""

import jax.numpy as jnp
from numpyro import distributions as dist
from numpyro import sample


def model(table):
    typical = sample("typical", dist.Normal(250, 50))
    spread = sample("spread", dist.HalfNormal(50))
    rate = sample("rate", dist.Normal(0, 0.1))
    sigma = sample("sigma", dist.HalfNormal(50))
    baseline = sample("baseline", dist.Normal(typical, spread))
    mean = baseline * jnp.exp(rate * table["Days"].to_numpy())
    sample("reaction", dist.Normal(mean, sigma), obs=table["Reaction"].to_numpy())
