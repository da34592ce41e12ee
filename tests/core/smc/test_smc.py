import numpy as np
import pytest
from scipy import stats

from mcfusion_core import engine
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.smc.diagnostics import effective_sizes, pareto_k
from mcfusion_workers.kinds.loading import load
from support.harness import SIGMAS, assert_moments, assert_rate, density, distribution, fuse
from support.paths import DATA

TWO_MODES = [distribution("t", df=3, loc=-3, scale=1), distribution("t", df=3, loc=3, scale=0.8)]


class BlackBox:
    def __init__(self, function, d=1):
        self.log_density, self.parameters = function, [f"x{j}" for j in range(d)]


def smc(*entries, **settings):
    return fuse(*entries, **{"method": "smc", "draws": 4_000} | settings)


def assert_matches(run, **truths):
    for name, (mean, sd) in truths.items():
        ess = run.summary.parameters[name].ess
        assert ess > run.summary.draws / 2
        assert_moments(run.draws[name], mean, sd, ess)


def test_two_heavy_tailed_experts_who_disagree():
    run = smc(*TWO_MODES)
    assert (run.summary.guarantee, run.summary.warnings) == ("consistent", [])
    assert_matches(run, x=(0.684138, 2.41189))
    grid = np.linspace(-200, 200, 400_001)
    z = np.trapezoid(stats.t.pdf(grid, 3, -3) * stats.t.pdf(grid, 3, 3, 0.8), grid)
    agreement = run.summary.agreement
    assert abs(agreement.log_z - np.log(z)) < SIGMAS * agreement.log_z_se < 0.1


def test_random_effects():
    prior = {"mu": {"mean": 0, "sd": 4}, "tau": {"scale": 0.5}}
    trials = {"data": str(DATA / "bcg.csv"), "estimate": "log_rr", "se": "se", "effect": "random"}
    run = smc({"kind": "studies", "prior": prior} | trials)
    assert_matches(run, mu=(-0.710287, 0.187004), tau=(0.571763, 0.142962))


@pytest.mark.parametrize("d", [1, 6])
def test_modes_that_are_far_apart_get_their_weights(d):
    def log_density(x):
        narrow = stats.norm.logpdf(x, 700, 0.5).sum(1) + np.log(0.3)
        return np.logaddexp(narrow, stats.norm.logpdf(x, -300, 1).sum(1) + np.log(0.7))

    run = smc(BlackBox(log_density, d))
    assert_moments(run.draws["x0"] > 0, 0.3, np.sqrt(0.21), run.summary.parameters["x0"].ess)


def test_cauchy_tails_are_reached_and_their_mean_is_disowned():
    run = smc(density("-log(1 + x^2)"))
    assert_rate((np.abs(run.draws["x"]) > 30).sum(), 4_000, 2 * stats.cauchy.sf(30))
    assert "too heavy for a mean" in run.summary.warnings[0]


@pytest.mark.parametrize(("centre", "unit"), [(5e12, 1e9), (0, 1e-9), (1e9, 1), (-3, 1e-9)])
def test_kinks_in_any_units(centre, unit):
    run = smc(BlackBox(lambda x: -np.abs(x[:, 0] - centre) / unit - np.abs(x[:, 1] - 7), 2))
    assert_matches(run, x0=(centre, unit * np.sqrt(2)), x1=(7, np.sqrt(2)))


def test_fifty_skewed_and_correlated_parameters_with_no_derivatives():
    d, shape = 50, 4.0
    mixing = np.eye(d) + np.random.default_rng(0).normal(size=(d, d)) / 15
    unmixing = np.linalg.inv(mixing)

    def log_density(x):
        logs = (x - 10) @ unmixing.T
        return (shape * logs - np.exp(logs)).sum(1)

    run, marginal = smc(BlackBox(log_density, d)), stats.loggamma(shape)
    means, sds = (
        10 + mixing.sum(1) * marginal.mean(),
        np.linalg.norm(mixing, axis=1) * marginal.std(),
    )
    assert_matches(run, **{f"x{j}": (means[j], sds[j]) for j in range(d)})


def test_a_curved_ridge_is_followed_into_its_tails():
    run = smc(density("-x^2/2 - 2*(y - x^2)^2"), draws=20_000)
    assert_matches(run, x=(0, 1), y=(1, 1.5))


def test_a_funnel_has_no_mode_and_is_proper():
    run = smc(density("-v^2/4.5 - 2*v - (a^2 + b^2 + c^2 + d^2) * exp(-v) / 2"))
    assert_matches(run, v=(0, 1.5))


def test_factors_that_are_improper_alone():
    run = smc(density("-(a + b - 3)^2/2"), density("-(a - 1)^2/2"), density("b"))
    assert_matches(run, a=(0, 1), b=(4, np.sqrt(2)))


@pytest.mark.parametrize(
    ("log_density", "names"),
    [
        (lambda a, b, c: -(a**2) - b**2, "x2"),
        (lambda a, b, c: -((a + b) ** 2) - c**2, "x0, x1"),
        (lambda a, b, c: -np.cosh(a + 2 * c) - b**2, "x0, x2"),
        (lambda a, b, c: -np.log1p(a**2) / 2 - b**2 - c**2, "x0"),
        (lambda a, b, c: -np.log1p(a**2 + b**2) - c**2, "x0, x1"),
        (lambda a, b, c: -np.logaddexp(0, a - b) - (a + b) ** 4 - c**2, "x0, x1"),
        (lambda a, b, c: -np.logaddexp(0, -a - b) - np.logaddexp(0, a - 2 * b) - c**2, "(x0, )?x1"),
        (lambda a, b, c: a**2 - b**2 - c**2, "x0"),
        (lambda a, b, c: b - a**2 - c**2, "x1"),
        (lambda a, b, c: -((a * b - 1) ** 2) - c**2, "(x0|x1|x0, x1)"),
    ],
)
def test_a_product_that_cannot_be_normalised_names_its_parameters(log_density, names):
    with pytest.raises(InvalidInput, match=f"cannot be normalised.* in {names};"):
        smc(BlackBox(lambda x: log_density(*x.T), 3))


def test_a_scale_that_is_flat_towards_zero_is_improper():
    with pytest.raises(InvalidInput, match=r"cannot be normalised.* in x0;"):
        smc(BlackBox(lambda x: -np.log(x[:, 0]) - x[:, 0]), parameters={"x0": {"lower": 0}})


def test_nan_near_the_mass_is_an_error_and_far_from_it_a_warning():
    with pytest.raises(InvalidInput, match=r"NaN at x0 = -.*bounds"):
        smc(BlackBox(lambda x: np.log(x[:, 0]) - x[:, 0]))
    run = smc(BlackBox(lambda x: np.where(x[:, 0] > 50, np.nan, -(x[:, 0] ** 2) / 2)))
    assert "not a number" in run.summary.warnings[0]


def test_terms_that_cancel_far_out_are_not_taken_for_mass():
    """A beta-binomial model's hyperparameters, for five groups each of 3 in 10 and 6 in 10."""
    text = (
        "10*(lgamma(a+b) - lgamma(a) - lgamma(b) - lgamma(a+b+10)) - 2.5*log(a+b)"
        "+ 5*(lgamma(a+3) + lgamma(b+7) + lgamma(a+6) + lgamma(b+4))"
    )
    positive = {"a": {"lower": 0}, "b": {"lower": 0}}
    with pytest.raises(InvalidInput, match="be normalised"):
        smc(density(text.replace("2.5*", "2*")), parameters=positive)
    run = smc(density(text), parameters=positive)
    size, share = np.meshgrid(np.linspace(-8, 50, 600), np.linspace(0.001, 0.999, 500))
    a, b = share * np.exp(size), (1 - share) * np.exp(size)

    def rising(x, n):
        return np.prod([(x + k) / (a + b) for k in range(n)], axis=0)

    both = rising(a, 3) * rising(b, 7) * rising(a, 6) * rising(b, 4) / rising(a + b, 10) ** 2
    weights = both**5 * np.exp(-size / 2)
    total = run.draws["a"] + run.draws["b"]
    for values, truth in ((np.log(total), size), (run.draws["a"] / total, share)):
        mean = np.average(truth, weights=weights)
        sd = np.average((truth - mean) ** 2, weights=weights) ** 0.5
        assert_moments(values, mean, sd, len(values) / 2)


@pytest.mark.parametrize("sampler", ["resampling", "tempering", "normal scores"])
def test_a_run_resumed_at_any_stage_gives_the_same_draws(monkeypatch, sampler):
    monkeypatch.setattr("mcfusion_core.smc.samplers.tempering.BATCH_SECONDS", 1e-6)
    monkeypatch.setattr("mcfusion_core.smc.samplers.resampling._VALUES_AT_ONCE", 4_000)
    if sampler != "resampling":
        monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)
    entries = [density("-x^2/2 - (y - x^2/2)^2")]
    if sampler == "normal scores":
        entries = [density(" ".join(f"-exp(x{j}) - x{j}^2/200" for j in range(13)))]
    job = parse_job({"sub_posteriors": entries, "method": "smc", "seed": 4, "draws": 5_000})
    executor = LocalExecutor()
    *events, finished = engine.run(job, executor, load, Position())
    batches, position = [event for event in events if isinstance(event, Batch)], Position()
    assert sum(len(batch.draws) > 0 for batch in batches) > 1
    for done, batch in enumerate(batches[:-1], 1):
        position = position.after(batch)
        resumed = engine.run(job, executor, load, position)
        next(resumed)
        following = next(resumed)
        np.testing.assert_array_equal(following.draws, batches[done].draws)
        np.testing.assert_equal(dict(following.checkpoint), dict(batches[done].checkpoint))
    assert list(resumed)[-1].outline.ess == finished.outline.ess


def consensus_with(log_density):
    site = {"kind": "python", "factory": BlackBox(log_density), "name": "north"}
    entries = [site, density("-x0^2/2")]
    job = parse_job({"sub_posteriors": entries, "method": "consensus", "seed": 1, "draws": 2_000})
    executor = LocalExecutor()
    return lambda position: list(engine.run(job, executor, load, position))


def test_consensus_keeps_the_warnings_of_smc_also_when_resumed_at_its_end():
    run, position = consensus_with(lambda x: -0.7 * np.log1p(x[:, 0] ** 2)), Position()
    _, *batches, finished = run(position)
    warnings = finished.outline.warnings
    assert any(x.startswith("From smc on `north`: The tails of `x0`") for x in warnings)
    for batch in batches:
        position = position.after(batch)
    assert run(position)[-1].outline.warnings == warnings


def test_consensus_names_the_sub_posterior_that_cannot_be_drawn_alone():
    with pytest.raises(Unsuitable, match="north by itself cannot be normalised") as caught:
        consensus_with(lambda x: -np.logaddexp(0, x[:, 0]))(Position())
    assert caught.value.field == "sub_posteriors[0]"


@pytest.mark.parametrize(("sampler", "runs"), [("resampling", 100), ("tempering", 40)])
@pytest.mark.slow
def test_reported_errors_cover_the_truth_as_often_as_they_claim(monkeypatch, sampler, runs):
    if sampler == "tempering":
        monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)

    def log_density(x):  # Two skewed modes, with the weights 1/4 and 3/4.
        left, right = x[:, 0] + 4, x[:, 0] - 4
        return np.logaddexp(2 * left - np.exp(left), np.log(3) + 2 * right - np.exp(right))

    scores, truth = [], 2 + stats.loggamma(2).mean()
    for seed in range(runs):
        summary = smc(BlackBox(log_density), seed=seed).summary
        x, figures = summary.parameters["x0"], summary.diagnostics
        evidence = (figures["log_evidence"] - np.log(4)) / figures["log_evidence_se"]
        scores.append([(x.mean - truth) / x.mcse, evidence])
    for scaled in np.transpose(scores):
        assert_rate((np.abs(scaled) < 1.96).sum(), len(scaled), 0.95)
        assert_moments(scaled, 0, 1)


def test_copies_of_one_ancestor_count_once():
    values = np.repeat(np.random.default_rng(1).normal(size=(1_000, 1)), 4, axis=0)
    figures = values, (values**2).sum(0), np.ones(4_000)
    assert effective_sizes(*figures, np.arange(4_000)[None] // 4) == pytest.approx(1_000, rel=0.01)
    assert effective_sizes(*figures, np.arange(4_000)[None]) == pytest.approx(4_000, rel=0.01)


@pytest.mark.parametrize("k", [0.2, 0.9])
def test_pareto_k(k):
    values = stats.genpareto.rvs(k, size=100_000, random_state=1)
    assert abs(pareto_k(values) - k) < SIGMAS * (1 + k) / np.sqrt(3 * np.sqrt(len(values)))


def test_a_pcn_move_keeps_its_mixture():
    parts = [(0.3, -1.0, 0.5, 3.0), (0.7, 1.0, 2.0, 8.0)]
    mixture = Mixture.of(
        [Component(w, Frame(np.array([m]), np.array([[s]])), nu) for w, m, s, nu in parts]
    )
    generator = np.random.default_rng(1)
    z = mixture.draw(20_000, generator)
    for _ in range(10):
        z = mixture.pcn_move(z, np.full(len(z), 0.5), generator)
    for x in (-3, -1, 0, 4):
        share = sum(w * stats.t.cdf(x, nu, m, s) for w, m, s, nu in parts)
        assert_rate((z < x).sum(), len(z), share)
