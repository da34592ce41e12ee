"""Whole jobs on shards, against importance sampling on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit, softmax

from mcfusion_core.errors import InvalidInput
from support.harness import assert_matches, fuse
from support.tables import regression, survey

DATA = survey(200)
DRAWS = 2000
LIKELIHOODS = {
    "bernoulli": ("hit", lambda d, eta, _: stats.bernoulli.logpmf(d.hit, expit(eta))),
    "binomial": (
        "cbind(hits, n - hits)",
        lambda d, eta, _: stats.binom.logpmf(d.hits, d.n, expit(eta)),
    ),
    "poisson": ("calls", lambda d, eta, _: stats.poisson.logpmf(d.calls, np.exp(eta))),
    "negative_binomial": (
        "claims",
        lambda d, eta, s: stats.nbinom.logpmf(d.claims, 1 / s, 1 / (1 + s * np.exp(eta))),
    ),
    "gaussian": ("y", lambda d, eta, s: stats.norm.logpdf(d.y, eta, s)),
    "student_t": ("y", lambda d, eta, s: stats.t.logpdf(d.y, 4, eta, s)),
}


def pooled_moments(family, data, sd=np.inf):
    """Of `~ x + h`, with a flat prior on any scale. Worth about ten times as many draws."""
    design = np.column_stack([np.ones(len(data)), data.x, data.h == "v"])
    scaled = family in ("negative_binomial", "gaussian", "student_t")

    def log_density(z):
        beta, log_scale = z[:, :3], z[:, 3:].sum(axis=1, keepdims=True)
        rows = LIKELIHOODS[family][1](data, beta @ design.T, np.exp(log_scale))
        return rows.sum(axis=1) + log_scale[:, 0] - np.sum((beta / sd) ** 2, axis=1) / 2

    fit = optimize.minimize(lambda z: -log_density(z[None])[0], np.zeros(3 + scaled))
    proposal = stats.multivariate_t(fit.x, 1.3 * fit.hess_inv, df=10, seed=0)
    z = proposal.rvs(15 * DRAWS)
    weight = softmax(log_density(z) - proposal.logpdf(z))
    assert 1 / np.sum(weight**2) > 5 * DRAWS
    z[:, 3:] = np.exp(z[:, 3:])
    return weight @ z, np.sqrt(weight @ (z - weight @ z) ** 2)


@pytest.mark.parametrize("family", LIKELIHOODS)
@pytest.mark.slow
def test_every_family_gives_the_pooled_posterior(family):
    entry = regression(
        f"{LIKELIHOODS[family][0]} ~ x + h", DATA, family, split_by="h", prior="flat"
    )
    assert_matches(fuse(entry, draws=DRAWS), *pooled_moments(family, DATA))


@pytest.mark.slow
def test_an_informative_prior_counts_once_however_many_shards():
    truth = pooled_moments("bernoulli", DATA, sd=0.2)
    for shards in (1, 4, 64):
        entry = regression("hit ~ x + h", DATA, "bernoulli", shards=shards, prior={"sd": 0.2})
        assert_matches(fuse(entry, draws=DRAWS), *truth)


def test_shards_that_are_improper_alone_do_no_harm():
    no_events = DATA[:40].query("hit == 0")
    separated = DATA[40:80].query("hit == (x > 0)")
    sites = [no_events, separated, DATA[80:82], DATA[82:]]
    run = fuse(
        *(regression("hit ~ x + h", s, "bernoulli", prior="flat") for s in sites), draws=DRAWS
    )
    assert run.summary.guarantee == "exact"
    assert_matches(run, *pooled_moments("bernoulli", pd.concat(sites)))


def test_pooled_separation_under_a_flat_prior_names_the_column():
    data = DATA.assign(treated=DATA.hit * (DATA.h == "v"))
    with pytest.raises(InvalidInput, match="treated"):
        fuse(regression("hit ~ x + treated", data, "bernoulli", shards=4, prior="flat"))


@pytest.mark.parametrize("unit", [1e9, 1e-9])
@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_other_units_give_the_same_answer_rescaled(family, unit):
    # The default prior is so wide here that the answer is the flat prior's.
    data = DATA.assign(x=DATA.x * unit, y=DATA.y / unit)
    run = fuse(regression(f"{LIKELIHOODS[family][0]} ~ x + h", data, family, shards=3), draws=DRAWS)
    units = np.array(
        [1, 1 / unit, 1] if family == "poisson" else [1 / unit, unit**-2, 1 / unit, 1 / unit]
    )
    assert_matches(run, *(units * moment for moment in pooled_moments(family, DATA)))
