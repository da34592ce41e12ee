"""How many trips to the owners a whole job of 10,000 draws takes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from support.harness import fuse
from support.tables import regression


def rounds(formula, family, seed, level, groups=10, spread=0.0):
    """An uncentred predictor, a skewed one and an uncommon exposure, in four shards."""
    rng, n = np.random.default_rng(seed), 2_000
    age, dose, exposed = rng.normal(50, 10, n), rng.lognormal(size=n), rng.random(n) < 0.15
    g = rng.integers(groups, size=n)
    eta = (age - 50) / 15 - dose / 8 + 0.8 * exposed + rng.normal(0, spread, groups)[g]
    time = rng.exponential(np.exp(-eta - level))
    outcomes = {"y": rng.binomial(1, expit(level + eta)), "t": time.clip(max=1), "event": time < 1}
    table = pd.DataFrame({"age": age, "dose": dose, "exposed": exposed, "g": g} | outcomes)
    summary = fuse(regression(formula, table, family, shards=4), draws=10_000).summary
    assert summary.guarantee == "exact"
    return summary.diagnostics["rounds"]


@pytest.mark.parametrize(("seed", "level"), [(0, 0), (1, -3.5)])
@pytest.mark.parametrize(("outcome", "family"), [("y", "bernoulli"), ("Surv(t, event)", "cox")])
def test_a_plain_job_takes_at_most_12(outcome, family, seed, level):
    assert rounds(f"{outcome} ~ age + dose + exposed", family, seed, level) <= 12


def test_a_spline_adds_at_most_3():
    plain, spline = (
        rounds(f"y ~ {term} + dose + exposed", "bernoulli", 2, -1)
        for term in ("age", "bs(age, df=6)")
    )
    assert spline <= plain + 3


@pytest.mark.parametrize(("groups", "spread", "level"), [(3, 1, 0), (12, 0, -3), (100, 2, -1)])
def test_group_intercepts_take_at_most_25(groups, spread, level):
    assert rounds("y ~ age + exposed + (1 | g)", "bernoulli", 0, level, groups, spread) <= 25
