"""Algorithm 2, its approximation, and their link to consensus."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats

from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.variates import random_state
from mcfusion_core.numerics.whitening import Frame
from support.harness import (
    SIGMAS,
    assert_follows,
    assert_moments,
    assert_rate,
    density,
    distribution,
    fuse,
)

MEANS = np.array([[0.5, -0.3], [1.2, 0.4]])
PRECISIONS = np.array([[[2, 0.9], [0.9, 1]], [[0.7, -0.4], [-0.4, 3]]])
NORMALS = [
    distribution("multivariate_normal", mean=mean.tolist(), cov=np.linalg.inv(precision).tolist())
    for mean, precision in zip(MEANS, PRECISIONS, strict=True)
]


def assert_product_of_normals(draws):
    precision = PRECISIONS.sum(0)
    mean = np.linalg.solve(precision, np.einsum("cij,cj->i", PRECISIONS, MEANS))
    white = (np.column_stack(list(draws.values())) - mean) @ np.linalg.cholesky(precision)
    assert_follows((white**2).sum(1), stats.chi2(2).cdf)
    for column in white.T:
        assert_follows(column, stats.norm.cdf)


def test_the_papers_quartic():
    summary, draws = fuse(density("-x^4/8", copies=4), method="ou", T=1, precondition=False)
    assert summary.guarantee == "exact"
    assert_follows(draws["x"], stats.gennorm(4, scale=2**0.25).cdf)
    counts = summary.diagnostics
    # The paper prints 0.011, so it saw between 0.0105 and 0.0115.
    error = counts["accepted"] ** 0.5 / counts["rho_accepted"]
    assert abs(counts["accepted"] / counts["rho_accepted"] - 0.011) < 0.0005 + SIGMAS * error


@pytest.mark.parametrize("precondition", [True, False])
def test_precisions_that_do_not_commute(precondition):
    assert not np.allclose(PRECISIONS[0] @ PRECISIONS[1], PRECISIONS[1] @ PRECISIONS[0])
    summary, draws = fuse(*NORMALS, method="ou", precondition=precondition, draws=40_000)
    assert_product_of_normals(draws)
    log_z = stats.multivariate_normal(MEANS[0], np.linalg.inv(PRECISIONS).sum(0)).logpdf(MEANS[1])
    assert abs(summary.agreement.log_z - log_z) < SIGMAS * summary.agreement.log_z_se


def test_two_dimensions_that_are_not_gaussian():
    entries = density("-(a-0.5)^2 - a*b - b^2 - (a+b)^4/20"), density("-a^2/2 - (b-1)^2 + a*b/2")
    draws = fuse(*entries, method="ou", precondition=False, draws=3_000).draws
    grid = np.linspace(-6, 6, 1201)
    a, b = np.meshgrid(grid, grid, indexing="ij")
    mass = np.exp(
        -((a - 0.5) ** 2) - a * b / 2 - b**2 - (a + b) ** 4 / 20 - a**2 / 2 - (b - 1) ** 2
    )
    for name, axis in (("a", 1), ("b", 0)):
        cdf = (mass.sum(axis).cumsum() - mass.sum(axis) / 2) / mass.sum()
        assert_follows(draws[name], lambda x, cdf=cdf: np.interp(x, grid, cdf))


@pytest.mark.parametrize("seed", range(8))
def test_rho_is_the_integral_over_y_and_at_most_one(seed):
    rng = np.random.default_rng(seed)
    count, t = rng.integers(2, 5), rng.uniform(0.2, 2)
    means, roots = rng.normal(size=(count, 2)), rng.normal(size=(count, 2, 2)) / 2
    precisions = roots @ roots.mT + 0.3 * np.eye(2)
    rates, axes = np.linalg.eigh(precisions)
    proposal = Proposal(list(map(Frame, means, axes)), list(rates), t)
    grid = np.linspace(-9, 9, 241)
    y = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)

    def log_integral(xs):
        """Of ∏ p_ou(y | x_c) · exp(A_ou(x_c) − A_ou(y)), as the paper defines it."""
        total = 0
        for x, mean, p in zip(xs, means, precisions, strict=True):
            decay = linalg.expm(-p * t)
            spread = np.linalg.solve(p, np.eye(2) - decay @ decay) / 2
            total += stats.multivariate_normal(mean + decay @ (x - mean), spread).logpdf(y)
            total += (((y - mean) @ p * (y - mean)).sum(1) - (x - mean) @ p @ (x - mean)) / 2
        return np.log(np.exp(total).sum())

    def log_rho(xs):
        return proposal.log_rho([np.array(x, ndmin=2) for x in xs])[0]

    offsets = [log_integral(xs) - log_rho(xs) for xs in rng.normal(size=(4, count, 2))]
    assert offsets == pytest.approx([offsets[0]] * 4, abs=1e-7)
    best = optimize.minimize(lambda xs: -log_rho(xs.reshape(-1, 2)), means.ravel())
    assert best.fun == pytest.approx(0, abs=1e-7)
    draws = list(rng.normal(size=(count, 20_000, 2)))
    assert proposal.log_rho(draws).max() <= 0
    passed = proposal.test(draws, random_state(rng))
    assert_rate(len(passed), 20_000, np.exp(proposal.log_rho(draws)).mean())


@pytest.mark.parametrize(
    "entry", [distribution("beta", a=1.8, b=1.2, copies=5), distribution("t", df=30, copies=2)]
)
def test_tails_heavier_than_gaussian_are_refused(entry):
    with pytest.raises(InvalidInput, match=r"no lower bound on phi − phi_ou.*lighter tails"):
        fuse(entry, method="ou", precondition=False)


@pytest.mark.parametrize("settings", [{"method": "ou-approx", "T": 1e3}, {"method": "consensus"}])
def test_the_lemma_for_gaussians_both_approximations_are_exact(settings):
    summary, draws = fuse(*NORMALS, **settings, draws=40_000)
    assert summary.guarantee == "approximate"
    assert_product_of_normals(draws)


def test_the_lemma_otherwise_a_long_bridge_gives_the_fitted_gaussians():
    quartic, sd = density("-x^4/8", copies=4), stats.gennorm(4, scale=8**0.25).std() / 2
    long = fuse(quartic, method="ou-approx", T=1e3, draws=5_000).draws["x"]
    assert_follows(long, stats.norm(scale=sd).cdf)
    short = fuse(quartic, method="ou-approx", T=0.002, draws=5_000).draws["x"]
    assert_follows(short, stats.gennorm(4, scale=2**0.25).cdf)


class Normal:
    """Known by its log density alone."""

    parameters = ("x",)

    def __init__(self, mean, sd):
        self.log_density = lambda x: -(((x[:, 0] - mean) / sd) ** 2) / 2


@pytest.mark.parametrize("first", [{"kind": "python", "factory": Normal(0, 1)}, density("-x^2/2")])
def test_consensus_is_right_for_normals_that_only_smc_can_draw(first):
    run = fuse(first, {"kind": "python", "factory": Normal(1, 2)}, method="consensus")
    assert any("come from smc" in note for note in run.summary.notes)
    # The weights are estimated from the same draws, which adds to the error.
    assert_moments(run.draws["x"], 0.2, 0.8**0.5, run.summary.draws / 2)
