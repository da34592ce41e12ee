"""`smc` does no more work than its target needs, and has gradient moves for when that is much."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from mcfusion_core.methods import smc
from mcfusion_core.methods.choice import METHODS
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import has
from mcfusion_core.numerics.mixture import Component, Mixture
from mcfusion_core.numerics.piecewise import PiecewiseExponential
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.proposals.axes import AxisProposal
from mcfusion_core.smc.proposals.importance import copies
from mcfusion_core.smc.proposals.normal_scores import NormalScores
from mcfusion_core.smc.samplers.resampling import Tally
from mcfusion_core.smc.search.start import find_start
from mcfusion_core.smc.target import Target
from support.harness import (
    SIGMAS,
    assert_follows,
    assert_matches,
    assert_moments,
    density,
    fuse,
    problem_of,
)
from support.tables import owners, regression, survey

EFFECTS, ERRORS = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])


def cost(run):
    """Evaluations in drawing, for each effective draw of the worst parameter."""
    return run.summary.diagnostics["proposals"] / min(
        x.ess for x in run.summary.parameters.values()
    )


@pytest.mark.parametrize(
    "term",
    [
        "-({y} - t{j})^2/(2*{s}^2) - log(tau) - (t{j} - mu)^2/(2*tau^2)",
        "-({y} - mu - tau*t{j})^2/(2*{s}^2) - t{j}^2/2",
    ],
    ids=["centred", "non-centred"],
)
def test_eight_schools(term):
    pairs = enumerate(zip(EFFECTS, ERRORS, strict=True))
    run = fuse(
        *(density(term.format(j=j, y=y, s=s)) for j, (y, s) in pairs),
        parameters={"tau": {"lower": 0}},
        prior={"log_density": "-mu^2/50 - log(1 + tau^2/25)", "included": "none"},
        method="smc",
    )
    mu, log_tau = np.meshgrid(np.linspace(-15, 25, 161), np.linspace(-14, 6, 401))
    sds = np.hypot(ERRORS, np.exp(log_tau)[..., None])
    weights = stats.norm.pdf(EFFECTS, mu[..., None], sds).prod(-1) * stats.norm.pdf(mu, 0, 5)
    weights *= stats.cauchy.pdf(np.exp(log_tau), 0, 5) * np.exp(log_tau)
    # The log of tau, whose variance rests on the neck of the funnel.
    for values, grid in ((run.draws["mu"], mu), (np.log(run.draws["tau"]), log_tau)):
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert_moments(values, mean, sd, run.summary.parameters["tau"].ess)
    assert run.summary.warnings == []
    assert cost(run) < 2


def test_a_factor_with_rare_levels_costs_under_two_evaluations_a_draw():
    """With no intercept the levels are independent, and each is an integral on the line."""
    generator = np.random.default_rng(2)
    g = np.repeat(np.arange(30), generator.integers(2, 25, 30))
    table = pd.DataFrame({"g": g, "y": generator.binomial(1, 0.3, len(g))})
    run = fuse(regression("y ~ 0 + C(g)", table, "bernoulli", prior={"sd": 5}), method="smc")
    grid = np.linspace(-30, 30, 3_001)
    for (name, values), (_, y) in zip(run.draws.items(), table.groupby("g").y, strict=True):
        weights = np.exp(y.sum() * grid - len(y) * np.logaddexp(0, grid) - grid**2 / 50)
        mean = np.average(grid, weights=weights)
        sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
        assert_moments(values, mean, sd, run.summary.parameters[name].ess)
    assert cost(run) < 2


class Rotated:
    """Skewed along directions that no proposal knows. It has a gradient, and no Hessian."""

    def __init__(self, d=40, shape=1.5):
        self.parameters, self.shape = [f"x{j}" for j in range(d)], shape
        self.rotation = stats.ortho_group.rvs(d, random_state=0)

    def log_density(self, x):
        logs = x @ self.rotation
        return (self.shape * logs - np.exp(logs)).sum(1)

    def gradient(self, x):
        return (self.shape - np.exp(x @ self.rotation)) @ self.rotation.T


def test_gradient_moves_where_no_proposal_fits():
    model = Rotated()
    run, known = fuse(model, method="smc", draws=2_000), stats.loggamma(model.shape)
    assert run.summary.diagnostics["trajectories"] <= 8 * 2_000
    assert run.summary.warnings == []
    ess = min(one.ess for one in run.summary.parameters.values())
    for logs in (np.column_stack(list(run.draws.values())) @ model.rotation).T:
        assert_moments(logs, known.mean(), known.std(), ess)


def test_copies_follow_the_weights_however_low_the_level():
    generator = np.random.default_rng(1)
    z = generator.normal(0, 2, (40_000, 1))
    log_weights = stats.norm.logpdf(z[:, 0], 1, 1) - stats.norm.logpdf(z[:, 0], 0, 2)
    counts = copies(log_weights + np.log(3), 10**6, generator)
    (ess,) = Tally.empty(np.zeros(1), np.ones(1)).after(z, z, counts, log_weights).effective_sizes()
    assert ess < len(z) < counts.sum()
    assert abs(counts.mean() - 3) < SIGMAS * counts.std() / np.sqrt(len(z))
    assert_moments(np.repeat(z[:, 0], counts), 1, 1, ess)


def test_a_piecewise_exponential_draws_from_its_own_density():
    known = PiecewiseExponential(np.array([-1.0, 0, 0.5, 2, 3]), np.array([-1.0, 0, 0, -2, -1.5]))
    grid = np.linspace(-40, 90, 130_001)
    mass = integrate.cumulative_trapezoid(np.exp(known.log_density(grid)), grid, initial=0)
    assert mass[-1] == pytest.approx(1, abs=1e-6)
    levels = np.linspace(0.001, 0.999, 40)
    np.testing.assert_allclose(np.interp(known.quantiles(levels), grid, mass), levels, atol=1e-6)
    assert_follows(known.draw(20_000, np.random.default_rng(1)), lambda x: np.interp(x, grid, mass))


def test_tempering_is_predicted_from_its_first_stages_which_change_no_draw(monkeypatch):
    """Both products have four parameters, and cost about the same for each step."""
    monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)
    bent = "-x^2/2 - {0}*(y - {1}*x^2)^2 - u^2/2 - {0}*(w - {1}*u^2)^2"
    easy, hard = density(bent.format(1, 0.01)), density(bent.format(4, 1))
    plan, samplers = smc.plan, []
    monkeypatch.setitem(METHODS, "smc", lambda x: samplers.append(plan(x)) or samplers[-1])
    runs = [fuse(one, method="smc", draws=4_000) for one in (easy, hard)]
    work = np.array([run.summary.diagnostics["proposals"] for run in runs])
    each = [one.seconds for one in samplers] / work
    assert work[1] > 10 * work[0] and 1 / 3 < each[1] / each[0] < 3
    monkeypatch.setattr("mcfusion_core.smc.samplers.tempering._PILOT_SECONDS", 0)
    np.testing.assert_equal(fuse(easy, method="smc", draws=4_000).draws, runs[0].draws)


@pytest.mark.parametrize("d", [1, 7, 40])
def test_a_mixtures_density_is_that_of_its_components(d):
    generator = np.random.default_rng(d)
    frames = [Frame(generator.normal(size=d), generator.normal(size=(d, d))) for _ in range(2)]
    mixture = Mixture((Component(0.3, frames[0], 1.0), Component(0.7, frames[1], 50.0)))
    z = mixture.draw(101, generator)
    parts = [
        np.log(x.weight)
        + stats.multivariate_t(x.frame.origin, x.frame.basis @ x.frame.basis.T, x.degrees).logpdf(z)
        for x in mixture.components
    ]
    np.testing.assert_allclose(mixture.log_density(z), np.logaddexp(*parts), 1e-9)


def by_level(sizes, events, formula="y ~ C(g)", **keys):
    table = pd.DataFrame({"g": range(len(sizes)), "n": sizes, "y": events})
    return regression(formula, table, "binomial", trials="n", **keys)


def truth_by_level(sizes, events, sd, a):
    """Given the intercept a the levels are independent, so the truth is a double integral.

    Returns the coefficients' means and sds, and the log evidence.
    """
    b = np.linspace(-400, 400, 8_001)
    known = np.exp(events[0] * a - sizes[0] * np.logaddexp(0, a)) * stats.norm.pdf(a, 0, sd)
    eta, moments = a[:, None] + b, []
    for n, y in zip(sizes[1:], events[1:], strict=True):
        weights = np.exp(y * eta - n * np.logaddexp(0, eta)) * stats.norm.pdf(b, 0, sd)
        moments.append([np.trapezoid(weights * b**k, b) for k in range(3)])
    moments = np.array(moments)
    known *= moments[:, 0].prod(0)
    powers = np.concatenate([[[a, a * a]], moments[:, 1:] / moments[:, :1]]) @ known / known.sum()
    means, squares = powers.T
    evidence = np.log(np.trapezoid(known, a) * special.comb(sizes, events).prod())
    return means, (squares - means**2) ** 0.5, evidence


def test_levels_with_no_events_under_a_wide_prior_need_few_gradients(monkeypatch):
    monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)
    asked, gradient = [], Target.gradient
    monkeypatch.setattr(Target, "gradient", lambda *x: asked.append(len(x[1])) or gradient(*x))
    sizes = np.r_[60, 2 + np.arange(23) % 7]
    events = np.r_[20, np.where(np.arange(23) % 2, 0, sizes[1:] // 2)]
    run = fuse(by_level(sizes, events, prior={"sd": 60}), method="smc", draws=4_000)
    means, sds, evidence = truth_by_level(sizes, events, 60, np.linspace(-2.5, 1, 71))
    assert_matches(run, means, sds)
    found = run.summary.diagnostics
    assert abs(found["log_evidence"] - evidence) < SIGMAS * found["log_evidence_se"]
    assert 4_000 < sum(asked) < 30 * 4_000


def small_reference_level(method):
    """The intercept has a long tail that lies between the axes. The truth is by quadrature."""
    sizes, events = (
        list(map(int, digits))
        for digits in ("376534222376856876558376248527", "104100000210223210013001201020")
    )
    run = fuse(by_level(sizes, events), method=method, draws=4_000, seed=27)
    assert_moments(run.draws["Intercept"], -2.051, 1.520, run.summary.parameters["Intercept"].ess)
    return run.summary.diagnostics


def test_a_loose_fit_along_the_axes_gives_way_to_gradient_moves(monkeypatch):
    tunings, tune = [], smc.tune
    monkeypatch.setattr(smc, "tune", lambda *x: tunings.append(tune(*x)) or tunings[-1])
    found = small_reference_level("smc")
    trial = tunings[0].best
    assert isinstance(trial.proposal.fitted, AxisProposal) and trial.is_usable
    assert found["trajectories"] > 0


def test_the_envelope_keeps_the_tail_of_a_small_reference_level():
    found = small_reference_level("envelope")
    assert found["accepted"] <= found["rho_accepted"] <= found["proposals"]


@pytest.mark.parametrize(("sd", "steep"), [(30, True), (3, False)])
def test_the_evidence_is_called_rough_only_if_many_trajectories_diverge(monkeypatch, sd, steep):
    monkeypatch.setattr("mcfusion_core.smc.proposals.importance._MIN_TRIAL_DRAWS", np.inf)
    if steep:  # Long steps, so that the share of divergences is far from the threshold.
        monkeypatch.setattr("mcfusion_core.smc.samplers.particles._LEAPFROG_ACCEPTANCE", 0.6)
    sizes, events = (list(map(int, digits)) for digits in ("27653422237685", "00021010003000"))
    run = fuse(by_level(sizes, events, prior={"sd": sd}), method="smc", draws=4_000, seed=6)
    means, sds, evidence = truth_by_level(sizes, events, sd, np.linspace(-100, 20, 241))
    assert_matches(run, means, sds)
    found = run.summary.diagnostics
    assert (found["divergences"] > found["trajectories"] / 500) == steep
    assert ("moves diverged, so `log_evidence` is rough" in str(run.summary.notes)) == steep
    assert (run.summary.evidence is None) == steep
    if not steep:
        assert abs(found["log_evidence"] - evidence) < SIGMAS * found["log_evidence_se"]


@pytest.mark.parametrize("seed", range(3))
def test_particles_use_the_axes_when_every_trial_is_too_poor_to_rank(seed):
    entry = by_level([5] * 14, [2, 0] * 7, "y ~ 0 + C(g)", prior={"sd": 1e5})
    run = fuse(entry, method="smc", draws=10_000, seed=seed, max_seconds=30)
    logit = special.digamma(2) - special.digamma(3), special.polygamma(1, [2, 3]).sum() ** 0.5
    half = -stats.halfnorm.mean(scale=1e5), stats.halfnorm.std(scale=1e5)
    assert_matches(run, *np.transpose([logit, half] * 7))
    assert run.summary.warnings == [] and run.summary.diagnostics["steps_per_draw"] < 20


def test_normal_scores_carry_their_jacobian_and_its_gradient():
    model, generator = Rotated(d=3, shape=0.3), np.random.default_rng(1)
    target = Target(problem_of(model), subject="it")
    start = find_start(target, Stream(1))
    scores = NormalScores(target, start, AxisProposal.fit(target, start.modes.components[0].frame))
    v, steps = generator.uniform(-3.5, 3.5, (50, 3)), 1e-6 * np.eye(3)

    def differences(function):
        return np.stack([function(v + h) - function(v - h) for h in steps], axis=-1) / 2e-6

    volume = np.linalg.slogdet(differences(scores.to_z))[1]
    expected = model.log_density(scores.to_z(v)) + volume
    np.testing.assert_allclose(scores.log_density(v), expected, atol=1e-6)
    np.testing.assert_allclose(scores.gradient(v), differences(scores.log_density), 1e-5, 1e-5)


@pytest.mark.parametrize(
    ("family", "formula"),
    [
        ("categorical", "k ~ x + (1 | n)"),
        ("categorical", "k ~ x + (1 + x | n) + (1 | h)"),
        ("cox", "Surv(z, hit) ~ x + (1 + x | n)"),
    ],
)
def test_sampled_group_effects_have_the_gradient_of_their_density(family, formula):
    for held in owners(regression(formula, survey(), family, shards=2)):
        assert has(held, HasGradient)
        known = held.description
        points = np.random.default_rng(1).uniform(-1, 1, (5, len(known.parameters)))
        for column, name in enumerate(known.parameters):
            if name in known.bounds:
                points[:, column] = np.abs(points[:, column]) / (4 if "_cor" in name else 1)
        steps = 1e-6 * np.eye(points.shape[1])
        rises = [held.log_density(points + h) - held.log_density(points - h) for h in steps]
        np.testing.assert_allclose(held.gradient(points), np.transpose(rises) / 2e-6, 1e-5, 1e-5)


def test_categorical_chances_are_right_in_the_far_tails():
    (held,) = owners(regression("k ~ x", table := survey(), "categorical"))
    points = np.random.default_rng(1).normal(size=(70, 4)) * np.geomspace(0.1, 1e4, 70)[:, None]
    design, chosen = np.column_stack([table.x * 0 + 1, table.x]), pd.get_dummies(table.k).values
    logs = special.log_softmax(np.insert(points.reshape(-1, 2, 2) @ design.T, 0, 0, 1), axis=1)
    np.testing.assert_allclose(held.log_density(points), (logs * chosen.T).sum((1, 2)), 1e-12)
    expected = ((chosen.T - np.exp(logs))[:, 1:] @ design).reshape(-1, 4)
    np.testing.assert_allclose(held.gradient(points), expected, atol=1e-9)
    assert np.isnan(held.log_density(np.array([[0, np.nan, 0, 0]])))


@pytest.mark.parametrize("seed", range(1, 7))
def test_long_tailed_weights_still_leave_most_draws_distinct(seed):
    """Two sds on a few groups make two funnels, and no proposal follows both."""
    entry = regression(
        "k ~ x + (1 | g)", survey(24), "categorical", prior={"sd": 1, "group_scale": 1}
    )
    summary = fuse(entry, draws=2_000, seed=seed).summary
    assert summary.warnings == []
    assert min(one.ess for one in summary.parameters.values()) > 2_000 / 2
