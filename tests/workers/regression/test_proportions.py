"""The families `beta` and `beta_binomial`."""

import numpy as np
import pytest
from scipy import special, stats

from support.tables import owners, refusal, regression, survey

ROWS = survey(60).assign(share=lambda rows: special.expit(rows.y))
MEAN = special.expit(0.3 + 2 * ROWS.x)


def normalised(formula, family, dispersion):
    point = np.array([[0.3, 2, dispersion]])
    held = owners(regression(formula, ROWS, family, shards=2))
    return sum(one.log_density(point)[0] + one.description.log_constant for one in held)


@pytest.mark.parametrize("dispersion", [1e-4, 0.03, 1, 1e4])
def test_the_log_probabilities_are_scipys(dispersion):
    a, b = MEAN / dispersion, (1 - MEAN) / dispersion
    expected = stats.beta.logpdf(ROWS.share, a, b).sum()
    assert normalised("share ~ x", "beta", dispersion) == pytest.approx(expected, rel=1e-9)
    expected = stats.betabinom.logpmf(ROWS.hits, ROWS.n, a, b).sum()
    found = normalised("hits | trials(n) ~ x", "beta_binomial", dispersion)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("dispersion", [1e-14, 1e-200])
def test_the_beta_binomial_survives_the_binomial_limit(dispersion):
    found = normalised("cbind(hits, n - hits) ~ x", "beta_binomial", dispersion)
    assert found == pytest.approx(stats.binom.logpmf(ROWS.hits, ROWS.n, MEAN).sum(), rel=1e-9)


@pytest.mark.parametrize(
    ("formula", "family", "cause"),
    [
        ("hit ~ x", "beta", "strictly between 0 and 1"),
        ("100 * share ~ x", "beta", "divide a percentage by 100"),
        ("hits ~ x", "beta_binomial", "needs each row's trials"),
        ("n | trials(hits) ~ x", "beta_binomial", "more than the row's trials"),
    ],
)
def test_a_bad_outcome_is_refused(formula, family, cause):
    assert cause in refusal(regression(formula, ROWS, family))
