"""Algorithm 1, against closed forms; and controls which show that the checks can fail."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from mcfusion_core.bridges.coin import Coin
from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.expression import jacobian
from mcfusion_core.model import assembly
from support.harness import (
    SIGMAS,
    assert_follows,
    assert_moments,
    assert_rate,
    density,
    distribution,
    fuse,
    quadrature_cdf,
)

QUARTIC = density("-x^4/8", copies=4)
QUARTIC_CDF = stats.gennorm(4, scale=2**0.25).cdf
BETA = distribution("beta", a=1.8, b=1.2, copies=5)
AS_PRINTED = {"method": "bm", "precondition": False}


def quartic_log_z(copies):
    def log_mass(width):
        return np.log(2 * special.gamma(1.25) * width**0.25)

    return log_mass(2) - copies * log_mass(2 * copies)


def assert_acceptance(summary, log_z, covariances, floors):
    assert_observed_rate(summary, log_z, covariances, floors)
    assert_log_z(summary, log_z)


def assert_observed_rate(summary, log_z, covariances, floors):
    """Z · (2πT)^((C−1)d/2) · (∏|Λ_c| / |Λ|)^½ · exp(T Σ Φ_c)."""
    t, d = summary.diagnostics["T"], len(covariances[0])
    fused = np.linalg.inv(sum(map(np.linalg.inv, covariances)))
    volumes = np.prod(np.linalg.det(covariances)) / np.linalg.det(fused)
    rate = (2 * np.pi * t) ** ((len(covariances) - 1) * d / 2) * np.sqrt(volumes)
    rate *= np.exp(log_z + t * sum(floors))
    assert_rate(summary.diagnostics["accepted"], summary.diagnostics["proposals"], rate)


def assert_log_z(summary, log_z):
    assert abs(summary.agreement.log_z - log_z) < SIGMAS * summary.agreement.log_z_se


def test_the_papers_quartic():
    summary, draws = fuse(QUARTIC, **AS_PRINTED, T=1, draws=100_000)
    floors, counts = summary.diagnostics["Phi"], summary.diagnostics
    assert all(0 <= -(0.5**0.5) - floor < 0.001 for floor in floors)
    assert_acceptance(summary, quartic_log_z(4), [np.eye(1)] * 4, floors)
    assert_rate(counts["rho_accepted"], counts["proposals"], 0.3406)
    assert_follows(draws["x"], QUARTIC_CDF)
    assert (summary.guarantee, summary.draws) == ("exact", 100_000)


def test_the_papers_beta():
    summary, draws = fuse(BETA, **AS_PRINTED, T=3, draws=50_000)
    floors = summary.diagnostics["Phi"]
    assert all(0 <= -0.15625 - floor < 0.001 for floor in floors)
    on_logit_scale = special.betaln(5, 2) - 5 * special.betaln(1, 0.4)
    assert_observed_rate(summary, on_logit_scale, [np.eye(1)] * 5, floors)
    assert_log_z(summary, special.betaln(5, 2) - 5 * special.betaln(1.8, 1.2))
    assert_follows(draws["x"], stats.beta(5, 2).cdf)


def test_preconditioned_gaussians_in_two_dimensions():
    covariances = np.array([[[2, 0.9], [0.9, 1]], [[0.5, -0.3], [-0.3, 3]]])
    entries = [
        distribution("multivariate_normal", mean=[1, -2], cov=cov.tolist()) for cov in covariances
    ]
    summary, draws = fuse(*entries, method="bm", draws=100_000)
    assert summary.diagnostics["Phi"] == pytest.approx([-1, -1])
    log_z = stats.multivariate_normal(cov=covariances.sum(0)).logpdf([0, 0])
    assert_acceptance(summary, log_z, covariances, [-1, -1])
    root = np.linalg.cholesky(sum(map(np.linalg.inv, covariances)))
    white = (np.column_stack([draws["x1"], draws["x2"]]) - [1, -2]) @ root
    assert_follows((white**2).sum(1), stats.chi2(2).cdf)
    assert_follows(white.sum(1), stats.norm(scale=2**0.5).cdf)


def test_control_skipping_the_q_coin_fails(monkeypatch):
    monkeypatch.setattr(Coin, "flip", lambda self, executor, start, *_: np.ones(len(start), bool))
    summary, draws = fuse(QUARTIC, **AS_PRINTED, T=1, draws=100_000)
    with pytest.raises(AssertionError, match="KS"):
        assert_follows(draws["x"], QUARTIC_CDF)
    with pytest.raises(AssertionError, match="rate"):
        assert_acceptance(summary, quartic_log_z(4), [np.eye(1)] * 4, summary.diagnostics["Phi"])


TWO_BETAS = distribution("beta", a=2, b=3), distribution("beta", a=4, b=2)


@pytest.mark.parametrize("method", ["bm", "envelope"])
def test_the_jacobian_counts_once(method):
    assert_follows(fuse(*TWO_BETAS, method=method, draws=40_000).draws["x"], stats.beta(5, 4).cdf)


def test_control_counting_the_jacobian_in_every_factor_fails(monkeypatch):
    monkeypatch.setattr(assembly, "jacobian", lambda space: jacobian(space).times(2))
    draws = fuse(*TWO_BETAS, method="bm", draws=40_000).draws["x"]
    assert_follows(draws, stats.beta(6, 5).cdf)
    with pytest.raises(AssertionError, match="KS"):
        assert_follows(draws, stats.beta(5, 4).cdf)


@pytest.mark.parametrize(("entry", "cdf"), [(QUARTIC, QUARTIC_CDF), (BETA, stats.beta(5, 2).cdf)])
def test_consensus_fails_the_check_that_bm_passes(entry, cdf):
    assert_follows(fuse(entry, method="bm").draws["x"], cdf)
    summary, draws = fuse(entry, method="consensus")
    assert summary.guarantee == "approximate"
    with pytest.raises(AssertionError, match="KS"):
        assert_follows(draws["x"], cdf)


def test_recentring_removes_a_conflict():
    entries = density("-(x+3)^4/4"), distribution("norm", loc=6, scale=1)
    summary, draws = fuse(*entries, method="bm", draws=40_000)

    def log_product(x):
        return -((x + 3) ** 4) / 4 + stats.norm.logpdf(x, 6)

    assert_follows(draws["x"], quadrature_cdf(log_product, -5, 3))
    mass = integrate.quad(lambda x: np.exp(log_product(x)), -5, 3, epsabs=0)[0]
    assert_log_z(summary, np.log(mass / (2 * special.gamma(1.25) * 4**0.25)))
    assert summary.diagnostics["recentred"]
    assert summary.diagnostics["accepted"] > summary.diagnostics["proposals"] / 5
    assert any("Recentring" in note for note in summary.notes)


def test_a_t_is_never_tilted_but_the_others_are():
    normals = [distribution("norm", loc=loc) for loc in (-6, 8)]
    summary, draws = fuse(distribution("t", df=3), *normals, method="bm")
    assert summary.diagnostics["recentred"]
    cdf = quadrature_cdf(lambda x: stats.t.logpdf(x, 3) - (x - 1) ** 2, -8, 8)
    assert_follows(draws["x"], cdf)


def test_two_heavy_tailed_modes():
    entries = distribution("t", df=3, loc=-3), distribution("t", df=3, loc=3, scale=0.8)
    summary, draws = fuse(*entries, method="bm")
    assert not summary.diagnostics["recentred"]
    cdf = quadrature_cdf(lambda x: stats.t.logpdf(x, 3, -3) + stats.t.logpdf(x, 3, 3, 0.8), -90, 90)
    assert_follows(draws["x"], cdf)


def test_a_tree_fuses_thirty_two():
    summary, draws = fuse(density("-x^4/64", copies=32), method="bm", draws=5_000)
    assert summary.guarantee == "exact"
    assert summary.diagnostics["tree_levels"] > 1
    assert_follows(draws["x"], QUARTIC_CDF)
    assert_log_z(summary, quartic_log_z(32))


@pytest.mark.parametrize("count", [7, 9])
def test_unlike_bounded_factors_in_stages_and_up_a_tree(count):
    shapes = np.array([2, 3, 5, 1.5, 9, 4, 2.5, 6, 3.5])[:count]
    rates = np.array([1, 2, 0.5, 3, 1, 0.2, 4, 1.5, 2.5])[:count]
    entries = [
        distribution("gamma", a=a, scale=1 / b)
        for a, b in zip(shapes.tolist(), rates.tolist(), strict=True)
    ]
    summary, draws = fuse(*entries, method="bm", draws=5_000)
    assert (summary.diagnostics["tree_levels"] > 1) == (count > 8)
    assert_follows(draws["x"], stats.gamma((shapes - 1).sum() + 1, scale=1 / rates.sum()).cdf)


def test_a_rho_test_in_stages_has_the_rates_of_the_whole_one():
    roots = np.random.default_rng(1).normal(size=(5, 2, 2))
    covariances = roots @ roots.mT + np.eye(2) / 2
    entries = [
        distribution("multivariate_normal", mean=[1, -2], cov=cov.tolist()) for cov in covariances
    ]
    summary, draws = fuse(*entries, method="bm", draws=20_000)
    counts, precision = summary.diagnostics, np.linalg.inv(covariances).sum(0)
    assert counts["tree_levels"] == 1
    assert any("in stages" in note for note in summary.notes)
    log_volumes = np.log(np.linalg.det(covariances)).sum() + np.log(np.linalg.det(precision))
    assert_acceptance(summary, -4 * np.log(2 * np.pi) - log_volumes / 2, covariances, [-1] * 5)
    rho = (counts["T"] / (1 + counts["T"])) ** 4
    assert_rate(counts["rho_accepted"], counts["proposals"], rho)
    assert_rate(counts["accepted"], counts["proposals"], counts["expected_acceptance"])
    white = (np.column_stack([draws["x1"], draws["x2"]]) - [1, -2]) @ np.linalg.cholesky(precision)
    assert_follows((white**2).sum(1), stats.chi2(2).cdf)


@pytest.mark.parametrize("precondition", [True, False])
def test_an_entangled_density_in_two_dimensions(precondition):
    entry = density("-a^2/4 - (b - sin(a))^2/2", copies=2)
    draws = fuse(entry, method="bm", precondition=precondition, draws=4_000).draws
    assert_follows(draws["a"], stats.norm.cdf)
    assert_follows(draws["b"] - np.sin(draws["a"]), stats.norm(scale=0.5**0.5).cdf)


def test_independent_parameters_are_bounded_one_by_one():
    entry = density("-(a^4 + b^4 + c^4 + d^4)/4", copies=2)
    for values in fuse(entry, method="bm", draws=4_000).draws.values():
        assert_follows(values, QUARTIC_CDF)


@pytest.mark.parametrize("method", ["bm", "ou", "envelope"])
@pytest.mark.parametrize(("unit", "centre"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_do_not_matter(method, unit, centre):
    entry = density(f"-((x - {centre})/{unit})^4/4", copies=2)
    draws = fuse(entry, method=method, draws=5_000).draws["x"]
    assert_follows((draws - centre) / unit, QUARTIC_CDF)


def test_one_sub_posterior_is_its_own_product():
    assert_moments(fuse(distribution("expon", scale=2), method="bm").draws["x"], 2, 2)


def test_a_t_that_is_not_used_gets_a_warning():
    assert "T was not used" in fuse(QUARTIC, method="envelope", T=1).summary.warnings[0]


def test_a_seed_fixes_the_draws():
    first, again, other = (fuse(QUARTIC, method="bm", seed=seed).draws["x"] for seed in (5, 5, 6))
    assert (first == again).all()
    assert not np.isin(first, other).any()


def test_the_furthest_sub_posterior_is_named():
    entries = [
        distribution("norm", loc=loc) | {"name": name}
        for name, loc in {"a": 0, "b": 0.2, "odd": 4, "c": -0.2}.items()
    ]
    agreement = fuse(*entries).summary.agreement
    assert agreement.furthest == "odd"
    assert agreement.furthest_distance == pytest.approx(4 / (4 / 3) ** 0.5, rel=0.03)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (distribution("laplace", copies=2), "no lower bound on phi.*kink"),
        (density("-sqrt(x^2)", copies=2), "no lower bound on phi.*kink"),
        (density("-exp(log(x^2)/2)", copies=2), "no lower bound on phi.*kink"),
        (density("-x^2 + abs(x)", copies=2), "no lower bound on phi.*kink"),
        (distribution("gennorm", beta=1.5, copies=2), "no lower bound on phi.*singularity"),
        (density("-x^2/2 + sin(x^3)", copies=2), "no lower bound on phi.*keeps falling"),
        (density("-s^2/18 - y^2*exp(-s)/2 - s/2", copies=2), "no lower bound on phi"),
    ],
)
def test_bm_refuses_an_unbounded_phi_and_names_a_method_that_works(entry, message):
    with pytest.raises(InvalidInput, match=f"{message}.*use method auto") as caught:
        fuse(entry, method="bm")
    assert caught.value.field == "sub_posteriors[0]"


@pytest.mark.parametrize(
    "entries",
    [
        [density("-x^4/64", copies=32)],
        [density("-(x+3)^4/4"), distribution("norm", loc=6)],
        [distribution("norm", loc=-1e4), distribution("norm", loc=1e4)],
    ],
)
def test_a_hopeless_job_is_refused_with_its_predicted_time(entries):
    with pytest.raises(InvalidInput, match=r"predicted to take .* (days|years).*method auto"):
        fuse(*entries, **AS_PRINTED)


@pytest.mark.parametrize("order", [1, -1])
def test_supplied_draws_serve_only_their_own_factor(order):
    supplied = {"x": np.random.default_rng(1).normal(size=60_000)}
    entries = [{"kind": "draws", "data": supplied, "log_density": "-x^2/2"}, distribution("norm")]
    summary, draws = fuse(*entries[::order], method="bm")
    assert any("supplied draws" in line for line in summary.assumptions)
    assert_follows(draws["x"], stats.norm(scale=0.5**0.5).cdf)
