"""The quick part of `make sweep`: one job of each sort, and the score that judges them."""

import numpy as np
import pytest
from scipy import stats

from support.harness import SIGMAS, assert_follows, assert_rate
from support.sweep_jobs import MAKERS, cdfs_by_grid
from sweep import DRAWS, run_job, scores, worst_score

# Its kurtosis is 32.
LONG_TAILED = stats.invgamma(5.4)


@pytest.mark.parametrize("which", range(len(MAKERS)), ids=[maker.__name__ for maker in MAKERS])
def test_an_ordinary_job_is_right_and_raises_no_warning(which):
    assert run_job(len(MAKERS) + which).faults == []


def test_a_search_that_overflows_lgamma_does_not_end_the_job():
    outcome = run_job(7)
    assert outcome.name == "typed_counts, auto" and outcome.faults == []


@pytest.fixture(scope="module")
def cdfs():
    """Of a long-tailed variance v, and of a normal x about 1 with that variance."""

    def log_density(x, v):
        return stats.norm.logpdf(x, 1, v**0.5) + LONG_TAILED.logpdf(v)

    return cdfs_by_grid(log_density, {"x": 0, "v": 1}, [1, 1], "v")


def test_the_grid_gives_each_distribution_function_far_into_its_tails(cdfs):
    levels = np.array([1e-5, 1e-2, 0.3, 0.5, 0.99, 1 - 1e-5])
    for name, law in {"x": stats.t(10.8, 1, 5.4**-0.5), "v": LONG_TAILED}.items():
        found = cdfs[name](law.ppf(levels))
        assert stats.norm.ppf(found) == pytest.approx(stats.norm.ppf(levels), abs=1e-3)


def test_right_draws_with_a_long_tail_raise_alarms_at_the_nominal_rate(cdfs):
    runs = 1 / np.random.default_rng(1).gamma(5.4, size=(10_000, 300))
    for one_kind in np.transpose([scores(run, cdfs["v"], len(run)) for run in runs]):
        assert_follows(one_kind, stats.norm.cdf)
        assert_rate((abs(one_kind) > 3).sum(), len(runs), 2 * stats.norm.sf(3))


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda v: v + 0.1 * LONG_TAILED.std(), id="shifted"),
        pytest.param(lambda v: v + 0.1 * (v - LONG_TAILED.mean()), id="too wide"),
        pytest.param(lambda v: v - 0.1 * (v - LONG_TAILED.mean()), id="too narrow"),
        pytest.param(lambda v: v[v < LONG_TAILED.ppf(0.995)], id="tail cut off"),
    ],
)
def test_wrong_draws_with_a_long_tail_are_caught(cdfs, spoil):
    right = 1 / np.random.default_rng(2).gamma(5.4, size=DRAWS)
    wrong = spoil(right)
    assert worst_score(right, cdfs["v"], DRAWS) < SIGMAS < worst_score(wrong, cdfs["v"], len(wrong))
