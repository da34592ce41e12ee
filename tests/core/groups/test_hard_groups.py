"""Groups whose effects are one-sided or have two peaks, against sums over very fine grids."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core.envelopes.intercepts import InterceptEnvelope
from mcfusion_core.errors import FusionError
from mcfusion_core.groups import adaptive_rule, numpy_rule
from mcfusion_core.groups.integrated import QuadratureLikelihood, RuleCheck
from mcfusion_core.groups.intercepts import InterceptLikelihood
from mcfusion_core.methods.quadrature import UseQuadrature, _best, _findings
from support.harness import SIGMAS, assert_follows, fuse
from support.tables import owners, regression

SEPARATED = pd.DataFrame({"g": range(6), "y": [0, 20, 0, 20, 7, 0], "n": 20})
CLUSTERS = [[-3.0, 2.5], [0.2], [-4.0, -4.1, -3.9, 6.0, 6.1, 5.9], [-6, -6.1, 0.7, 0.8, 9, 9.1]]
SPLIT = pd.DataFrame([{"g": g, "y": y} for g, ys in enumerate(CLUSTERS) for y in ys])
CHANCES = {
    "logit": lambda eta: (special.log_expit(eta), special.log_expit(-eta)),
    "probit": lambda eta: (special.log_ndtr(eta), special.log_ndtr(-eta)),
    "cloglog": lambda eta: (stats.gumbel_l.logcdf(eta.clip(-600, 9)), -np.exp(eta.clip(max=50))),
}


def binomial_logs(link, eta):
    """A column for each group."""
    success, failure = CHANCES[link](eta[..., None])
    return SEPARATED.y.values * success + (SEPARATED.n - SEPARATED.y).values * failure


def t_logs(rows, eta, sigma):
    """Without the density's constant. `eta` has a last axis for the rows."""
    logs = -2.5 * np.log1p(((rows.y.values - eta) / sigma) ** 2 / 4) - np.log(sigma)
    return logs @ np.eye(rows.g.max() + 1)[rows.g]


def assert_integrates_and_draws(held, point, effects, logs):
    """`logs` are the groups' log likelihoods at these evenly spaced effects."""
    logs = logs + stats.norm.logpdf(effects, 0, point[-1])[:, None]
    totals = special.logsumexp(logs, axis=0)
    truth = (totals + np.log(effects[1] - effects[0])).sum()
    assert held.log_density(np.array([point]))[0] == pytest.approx(truth, abs=2e-3)
    draws = held.draw_effects(np.tile(point, (1_500, 1)), np.random.default_rng(0))
    below = np.exp(logs - totals).cumsum(0) - np.exp(logs - totals) / 2
    ranks = [np.interp(x, effects, cdf) for x, cdf in zip(draws.T, below.T, strict=True)]
    for one in ranks:
        assert_follows(one, stats.uniform.cdf)


@pytest.mark.parametrize("point", [(0.5, 15.0), (-40.0, 30.0), (900.0, 2_000.0)])
@pytest.mark.parametrize("link", CHANCES)
def test_one_sided_groups_are_integrated_and_drawn(link, point):
    (held,) = owners(regression("y ~ 1 + (1 | g)", SEPARATED, "binomial", trials="n", link=link))
    if link != "logit":
        held.set_order(*held.quadratures()[-1])
    effects = np.arange(-6.5 * point[1], 6.5 * point[1], 0.1)
    assert_integrates_and_draws(held, point, effects, binomial_logs(link, point[0] + effects))


@pytest.mark.parametrize("point", [(0.0, 0.3, 3.0), (1.0, 0.05, 5.0), (-2.0, 0.02, 1.5)])
def test_groups_with_several_peaks_are_integrated_and_drawn(point):
    (held,) = owners(regression("y ~ 1 + (1 | g)", SPLIT, "student_t"))
    held.set_order(*held.quadratures()[-1])
    effects = np.arange(-25, 25, 0.002)
    logs = t_logs(SPLIT, point[0] + effects[:, None], point[1])
    assert_integrates_and_draws(held, point, effects, logs)


@pytest.mark.parametrize("family", ["beta", "beta_binomial"])
def test_a_proportion_far_from_the_rest_has_a_second_peak_that_the_check_sees(family):
    rows, point = pd.DataFrame({"g": [0, 1], "y": [1, 30_000], "n": 100_000}), (-9, 0.003, 0.55)
    effects = np.arange(-6, 12, 0.002)
    a, b = (special.expit(sign * (point[0] + effects[:, None])) / point[1] for sign in (1, -1))
    if family == "beta":
        outcome, logs = "y / n", stats.beta.logpdf(rows.y / rows.n, a, b)
    else:
        outcome, logs = "y | trials(n)", stats.betabinom.logpmf(rows.y, rows.n, a, b)
    (held,) = owners(regression(f"{outcome} ~ 1 + (1 | g)", rows, family))
    checked = held.log_density_at_order(np.array([point]), 5, "check")
    held.set_order(*held.quadratures()[-1])
    assert held.log_density(np.array([point])) == pytest.approx(checked, abs=0.01)
    assert_integrates_and_draws(held, point, effects, logs - held.description.log_constant / 2)


@pytest.mark.parametrize("family", ["binomial", "student_t"])
def test_hard_groups_with_slopes_are_drawn_and_fail_the_check(family):
    rows = SPLIT[SPLIT.g < 3].assign(x=[0.1, 0.1, 1, -0.2, 0, 0.2, -0.2, 0, 0.2], n=20)
    if family == "binomial":
        rows, keys, point = rows.assign(y=20 * (rows.g == 2)), {"trials": "n"}, [1, 25, 10, 0]
    else:
        keys, point = {}, [0.5, 0.3, 4, 1, 0]
    (held,) = owners(regression("y ~ 1 + (1 + x | g)", rows, family, **keys))
    u = np.stack(np.meshgrid(np.linspace(-5, 5, 801), np.linspace(-5, 5, 101)), -1).reshape(-1, 2)
    effects = u * point[-3:-1]
    eta = point[0] + effects[:, :1] + effects[:, 1:] * rows.x.values
    if family == "binomial":
        logs = stats.binom.logpmf(rows.y, 20, special.expit(eta)).clip(-1e4) @ np.eye(3)[rows.g]
    else:
        logs = t_logs(rows, eta, point[1])
    chances = special.softmax(logs - (u**2).sum(1, keepdims=True) / 2, axis=0)
    draws = held.draw_effects(np.tile(point, (1_500, 1)).astype(float), np.random.default_rng(0))
    for power in (1, 2):
        errors = (draws**power).mean(0) - (chances.T @ effects**power).ravel()
        assert (abs(errors) < SIGMAS * stats.sem(draws**power)).all()
    at = np.array([point], float)
    assert abs(held.log_density_at_order(at, 5, "check") - held.log_density_at_order(at, 5)) > 0.05


def test_a_job_changes_its_rule_when_the_check_fails():
    prior = {"sd": 3, "group_scale": 20}
    entry = regression("y ~ 1 + (1 | g)", SEPARATED, "binomial", trials="n", link="probit")
    result = fuse(entry | {"prior": prior}, draws=2_000)
    eta, sds = np.arange(-500, 500, 0.1), np.arange(0.5, 100)
    rows, intercepts = np.exp(binomial_logs("probit", eta)), np.linspace(-12, 12, 13)
    density = [
        sum(
            stats.norm.pdf(a, 0, 3) * (stats.norm.pdf(eta, a, sd) @ rows).prod() for a in intercepts
        )
        for sd in sds
    ] * stats.norm.pdf(sds, 0, 20)
    found = result.summary.parameters["1|g_sigma"]
    assert abs(found.mean - np.average(sds, weights=density)) < SIGMAS * found.mcse
    assert result.summary.diagnostics["quadrature_error"] < 0.01
    assert not result.summary.warnings


def test_a_job_warns_when_no_affordable_rule_passes(monkeypatch):
    monkeypatch.setattr(QuadratureLikelihood, "quadratures", lambda _: [(2, "hermite")])
    entry = regression("y ~ 1 + (1 | g)", SEPARATED, "binomial", trials="n", link="probit")
    summary = fuse(entry, draws=200).summary
    assert any("had not converged" in x and "prior.group_scale" in x for x in summary.warnings)
    assert any("did not pass its check" in note for note in summary.notes)
    assert summary.evidence is None


def rare_exposure():
    rng, g = np.random.default_rng(3), np.arange(300) % 6
    rare = (np.arange(300) < 2).astype(float)
    y = rng.poisson(np.exp(rng.normal(0, 0.5, 6)[g])) * (1 - rare)
    return regression("y ~ rare + (1 | g)", pd.DataFrame({"y": y, "rare": rare, "g": g}), "poisson")


def test_the_upper_bound_holds_beyond_the_trapezoid_rules_reach():
    (held,) = owners(rare_exposure())
    points = np.array([[0, 0, 0.5], [0.3, -900, 2], [0, 400, 0.5], [0, 2e3, 9], [-500, 0, 40]])
    assert np.isnan(held.certified_log_density(points)).tolist() == [False] * 2 + [True] * 3
    values, bounds = held.log_density(points), held.log_density_bound(points)
    assert (values < bounds).all()
    assert (bounds < values + 50).all()


def test_exact_draws_do_not_change_when_integrals_are_lost(monkeypatch):
    """Those points are settled by the bound, or else by the adaptive rule."""
    expected = fuse(rare_exposure(), method="envelope", draws=500)
    attempt, certified = InterceptEnvelope.attempt, InterceptLikelihood.certified_log_density

    def patchy(self, points):
        return np.where(np.arange(len(points)) % 3, certified(self, points), np.nan)

    def patchy_attempt(*arguments):
        monkeypatch.setattr(InterceptLikelihood, "certified_log_density", patchy)
        return attempt(*arguments)

    monkeypatch.setattr(InterceptEnvelope, "attempt", patchy_attempt)
    found = fuse(rare_exposure(), method="envelope", draws=500)
    assert found.summary.guarantee == "exact"
    np.testing.assert_equal(found.draws, expected.draws)


@pytest.mark.parametrize("shift", [3.0, np.nan])
def test_a_rule_is_judged_by_its_shift_too(shift):
    shifted, other = RuleCheck(0, 5, "hermite", 0.004, shift), RuleCheck(1, 9, "hermite", 0.02, 0.0)
    assert _best([shifted, other]) == other
    findings = _findings(shifted)
    assert "had not converged" in findings.warnings[0]
    assert not findings.diagnostics["quadrature_passed"]


def test_an_owner_with_fewer_rules_keeps_its_last():
    (held,) = owners(regression("y ~ 1 + (1 | g)", SPLIT, "student_t"))
    names = held.description.parameters
    reply = UseQuadrature(names, 99, np.empty((0, len(names)))).answer(held)
    assert (reply.kind, reply.is_last) == ("adaptive", True)


def test_effects_that_cannot_be_drawn_are_not_reported(monkeypatch):
    monkeypatch.setattr(numpy_rule, "_MOST_STEPS", 2)
    monkeypatch.setattr(adaptive_rule, "_SPLITS", 0)
    probit = regression("y ~ 1 + (1 | g)", SEPARATED, "binomial", trials="n", link="probit")
    for entry, point, cause in (
        (probit, [0.0, 5.0], "had not mixed"),
        (regression("y ~ 1 + (1 | g)", SPLIT, "student_t"), [0.0, 0.1, 5.0], "did not converge"),
    ):
        (held,) = owners(entry)
        with pytest.raises(FusionError, match=cause):
            held.draw_effects(np.array([point]), np.random.default_rng(0))
