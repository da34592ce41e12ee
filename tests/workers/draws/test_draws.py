import runpy

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.harness import assert_follows, assert_moments, fuse
from support.paths import ROOT

BENCHMARK = runpy.run_path(str(ROOT / "benchmarks" / "draws_alone.py"))
COUNT = 10_000
# The fits' own error adds to that of the fused draws, so an answer is worth fewer than either.
WORTH = 1_500


def normal(seed, mean=0.0, sd=1.0, size=COUNT):
    return np.random.default_rng(seed).normal(mean, sd, size)


def draws(data, **keys):
    return {"kind": "draws", "data": data} | keys


def held(entry, **settings):
    executor = LocalExecutor()
    load(parse_job({"sub_posteriors": [entry], "seed": 1} | settings), executor)
    return executor.held[0]


@pytest.mark.parametrize("unit", [1, 1e9, 1e-9])
def test_draws_are_multiplied_and_not_stacked(unit):
    run = fuse(draws(normal(1) * unit), draws(normal(2, 2) * unit), draws=4_000)
    assert (run.summary.guarantee, run.summary.warnings) == ("approximate", [])
    assert_moments(run.draws["x"] / unit, 1, np.sqrt(0.5), WORTH)


def test_a_prior_that_each_site_used_counts_once():
    sites = [draws(normal(seed, 1, np.sqrt(0.5))) for seed in (1, 2)]
    once = fuse(*sites, prior={"log_density": "-x^2/2", "included": "each"}, draws=4_000)
    assert_moments(once.draws["x"], 4 / 3, np.sqrt(1 / 3), WORTH)
    twice = fuse(*sites, draws=4_000)
    assert_moments(twice.draws["x"], 1, 0.5, WORTH)
    assert any("No prior was divided out" in note for note in twice.summary.notes)


def test_a_sites_own_parameter_keeps_its_prior():
    north = pd.DataFrame(
        {name: normal(seed, 1, 0.5**0.5) for seed, name in enumerate(["x", "own"])}
    )
    prior = {"log_density": "-x^2/2 - own^2/2", "included": "each"}
    run = fuse(draws(north), draws(normal(2, 1, 0.5**0.5)), prior=prior, draws=4_000)
    assert_moments(run.draws["x"], 4 / 3, np.sqrt(1 / 3), WORTH)
    assert_moments(run.draws["own"], 1, np.sqrt(0.5), WORTH)


def test_dividing_a_prior_out_of_heavy_tailed_fits_stays_proper():
    grid = np.linspace(-12, 12, 100_001)
    likelihood, prior = stats.t.pdf(grid, 2, 1, 0.5), stats.norm.pdf(grid, 0, 2)
    mass, uniform = (likelihood * prior).cumsum(), np.random.default_rng(1).random((3, COUNT))
    sites = map(draws, np.interp(uniform, mass / mass[-1], grid))
    run = fuse(*sites, prior={"log_density": "-x^2/8", "included": "each"}, draws=4_000)
    truth = likelihood**3 * prior
    mean = np.average(grid, weights=truth)
    assert_moments(
        run.draws["x"], mean, np.average((grid - mean) ** 2, weights=truth) ** 0.5, WORTH
    )


def test_columns_are_matched_by_name_and_a_missing_one_is_flat():
    def site(seed, order):
        means = {"a": 0, "b": 10, "c": -5}
        return draws(pd.DataFrame({x: normal([seed, ord(x)], means[x]) for x in order}))

    run = fuse(site(1, "abc"), site(2, "cab"), site(3, "ac"), draws=4_000)
    for name, mean, sites in (("a", 0, 3), ("b", 10, 2), ("c", -5, 3)):
        assert_moments(run.draws[name], mean, sites**-0.5, WORTH)
    assert any("says nothing of b" in note for note in run.summary.notes)


def test_an_answer_beyond_a_sites_draws_is_flagged():
    run = fuse(draws(normal(1), name="Oslo"), draws(normal(2, 6, 0.5)), draws=1_000)
    assert any("where Oslo has few or no draws" in line for line in run.summary.warnings)


def test_positive_draws_with_no_bound_are_flagged():
    site = draws(np.random.default_rng(1).exponential(size=2_000))
    assert "`lower: 0`" in held(site).description.warnings[0]
    assert not held(site, parameters={"x": {"lower": 0}}).description.warnings


def test_draws_with_their_density_feed_exact_fusion():
    sites = [
        draws(normal(seed, mean, size=40_000), log_density=f"-(x - {mean})^2/2")
        for seed, mean in ((1, 0), (2, 1))
    ]
    run = fuse(*sites, method="bm", draws=2_000)
    assert run.summary.guarantee == "exact"
    assert any("supplied draws" in line for line in run.summary.assumptions)
    assert_follows(run.draws["x"], stats.norm(0.5, np.sqrt(0.5)).cdf)


@pytest.mark.parametrize("wrong", ["-(x - 0.2)^2/2", "-x^2", "-abs(x) * 1.4", "log(x) - x"])
def test_draws_from_another_density_are_refused(wrong):
    with pytest.raises(InvalidInput, match=r"log_density: the draws .* are not from this density"):
        held(draws(normal(1), log_density=wrong))


@pytest.mark.parametrize(
    ("family", "text", "bounds"),
    [
        (stats.cauchy(), "-log(1 + x^2)", {}),
        (stats.laplace(1e6), "-abs(x - 1e6)", {}),
        (stats.gamma(0.5), "-log(x)/2 - x", {"lower": 0}),
        (stats.beta(1, 3), "2*log(1 - x)", {"lower": 0, "upper": 1}),
    ],
)
def test_draws_from_the_right_density_pass(family, text, bounds):
    site = draws(family.rvs(COUNT, random_state=1), log_density=text)
    assert held(site, parameters={"x": bounds}).description.size == COUNT


def test_a_correlated_chain_is_thinned_and_shuffled():
    chain = signal.lfilter([0.6], [1, -0.8], normal(1, size=45_000))
    supply = held(draws(chain, log_density="-x^2/2")).supply[:, 0]
    # The autocorrelation time is (1 + 0.8) / (1 − 0.8), and its estimate is good to about 5%.
    assert len(supply) == pytest.approx(len(chain) / 9, rel=0.2)
    places = np.argsort(chain)[np.searchsorted(np.sort(chain), supply)]
    assert len(set(places)) == len(supply)
    assert_moments(places[:500], len(chain) / 2, len(chain) / np.sqrt(12))


def test_weights_are_honoured_and_no_draw_is_reused():
    x = normal(1, 0, 2)
    weighted = {"x": x, ".log_weight": stats.norm.logpdf(x, 1) - stats.norm.logpdf(x, 0, 2)}
    supply = held(draws(weighted, log_density="-(x - 1)^2/2")).supply[:, 0]
    assert len(set(supply)) == len(supply) > COUNT / 3
    assert_follows(supply, stats.norm(1).cdf)
    assert_moments(fuse(draws(weighted), draws=4_000).draws["x"], 1, 1, WORTH)


def test_chains_that_disagree_are_flagged():
    site = draws([normal(1, size=500), normal(2, 3, size=500)])
    assert "disagree on `x`" in held(site).description.warnings[0]


def test_what_would_be_fused_wrongly_in_silence_is_refused():
    a, b = normal(1, size=200), normal(2, size=200)
    with pytest.raises(InvalidInput, match=r"counts `w` from 0 and .* from 1"):
        fuse(draws({"w[1]": a, "w[2]": b}), draws({"w": np.column_stack([b, a])}))
    with pytest.raises(InvalidInput, match=r"has `MU` where .* has `mu`"):
        fuse(draws({"mu": a}), draws({"MU": b}))
    with pytest.raises(InvalidInput, match="`a`, `c` is a function of the others"):
        fuse(draws({"a": a, "b": b, "c": np.exp(a)}))
    with pytest.raises(InvalidInput, match="again, and exact Fusion needs independent"):
        fuse(*[draws(a, log_density="-x^2/2")] * 2)


@pytest.mark.filterwarnings("ignore:Consensus is right only")
@pytest.mark.parametrize("case", ["skewed: 3 skew-normals", "two modes: 2 sites"])
def test_we_are_three_times_nearer_the_truth_than_consensus(case):
    ours, consensus, _ = BENCHMARK["distances"](case)
    assert ours <= consensus / 3
