"""Each family's likelihood: against outside implementations, differences and its own bounds."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.expressions.expression import Gaussian
from mcfusion_core.glm.binary import CloglogSuccessLoss, ProbitLoss
from mcfusion_core.glm.family import make_family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.model.problem import Product
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.executor import LocalExecutor
from support.harness import SIGMAS, assert_follows

LEVELS = ("a", "b", "c", "d")
EXACT = {
    "probit": ("binomial", {"link": "probit"}),
    "cloglog": ("binomial", {"link": "cloglog"}),
    "ordinal": ("ordinal", {"levels": LEVELS}),
    "categorical": ("categorical", {"levels": LEVELS}),
    "efron": ("cox", {}),
    "breslow": ("cox", {"ties": "breslow"}),
}
ALL = EXACT | {"gamma": ("gamma", {})}


def family_of(case):
    return make_family(*ALL[case], "")


def random_rows(family, rng, n, p):
    """Heavy tails in odd units, a rare column, offsets, weights; ties, strata and late entry."""
    design = rng.standard_t(4, (n, p)) * 10 ** rng.uniform(-2, 2, p)
    design[:, -1] = np.arange(n) < rng.integers(1, 4)
    offset, weight = rng.normal(size=n) / 3, rng.integers(1, 4, n).astype(float)
    units = np.resize(np.abs(design).max(0), len(family.coefficient_names("x" * p)))
    extras = np.array([[*family.thresholds.values(), *[0.4] * len(family.scales)]])
    beta = 2 * rng.normal(size=len(units)) / units
    eta = family.predictors(design, offset, beta[None])
    if family.outcome == "survival":
        start = np.floor(rng.exponential(4, n)) * (rng.random(n) < rng.choice([0, 0.6]))
        stop = start + np.ceil(rng.exponential(5 * np.exp(-eta[0])) * 10 ** rng.uniform(-0.5, 2))
        response = np.column_stack([start, stop, rng.random(n) < 0.7, np.arange(n) % 6])
    else:
        response = family.draw(eta, extras, rng, weight)[0]
    if family.outcome == "ordered":
        response[-4:] = range(4)
    point, units = np.append(beta, extras), np.append(units, np.ones(extras.size))
    return Observations(design, offset, weight, response), point, units


def likelihood(family, rows):
    columns = [f"x{j}" for j in range(rows.design.shape[1])]
    names = (*family.coefficient_names(columns), *family.extra_names)
    return family.likelihood(Description("shard", 0, "regression", names), rows)


def outside(case, rows):
    """The log likelihood by statsmodels, which is given each row as often as its weight."""
    if case in ("probit", "cloglog"):
        link = {"probit": sm.families.links.Probit, "cloglog": sm.families.links.CLogLog}[case]()
        counts = np.column_stack([rows.response, rows.weight - rows.response])
        return sm.GLM(counts, rows.design, sm.families.Binomial(link), rows.offset).loglike
    arrays = rows.design, rows.offset, rows.response
    design, offset, y = (x.repeat(rows.weight.astype(int), 0) for x in arrays)
    if case == "gamma":
        model = sm.GLM(y, design, sm.families.Gamma(sm.families.links.Log()), offset)
        return lambda at: model.loglike(at[:-1], scale=at[-1])
    if case == "categorical":
        return sm.MNLogit(y, design).loglike
    if case == "ordinal":
        model = OrderedModel(y, design, offset=offset, distr="logit")
        return lambda at: model.loglike(np.append(at[:-2], np.log(np.diff(at[-3:]))))
    # There a row is at risk at its time of entry, and here only after it.
    start, stop, event, stratum = y.T
    return PHReg(stop, design, event, start + 0.5, stratum, offset, ties=case).loglike


@pytest.mark.parametrize("case", ALL)
@pytest.mark.parametrize("seed", range(4))
def test_the_log_likelihood_is_that_of_statsmodels(case, seed):
    family, rng = family_of(case), np.random.default_rng(seed)
    rows, point, units = random_rows(family, rng, 150, 3)
    if case == "categorical":
        rows = replace(rows, offset=0 * rows.offset)
    points = point / 2 + 0.05 * rng.normal(size=(5, len(point))) / units
    ours, theirs = likelihood(family, rows).log_density(points), map(outside(case, rows), points)
    assert np.diff(ours) == pytest.approx(np.diff(list(theirs)), abs=1e-7)


@pytest.mark.parametrize("case", ALL)
@pytest.mark.parametrize("seed", range(4))
def test_the_gradient_and_hessian_agree_with_differences(case, seed):
    family, rng = family_of(case), np.random.default_rng(seed)
    rows, point, units = random_rows(family, rng, 80, 3)
    if case == "gamma" and seed % 2:
        point[-1], units[-1] = 9e-4, 1e3
    held, steps = likelihood(family, rows), np.diag(1e-5 / units)
    value, gradient, hessian = held.expand(point)
    assert value == pytest.approx(held.log_density(point[None])[0])
    slopes = (held.log_density(point + steps) - held.log_density(point - steps)) / 2e-5
    assert gradient / units == pytest.approx(slopes, rel=1e-6, abs=1e-5)
    assert held.gradient(np.array([0.99 * point, point]))[1] / units == pytest.approx(
        slopes, rel=1e-6, abs=1e-5
    )
    bends = [held.expand(point + h).gradient - held.expand(point - h).gradient for h in steps]
    assert hessian / np.outer(units, units) == pytest.approx(bends / units / 2e-5, 1e-6, 1e-5)


@pytest.mark.parametrize("case", EXACT)
@pytest.mark.parametrize("seed", range(10))
def test_the_envelope_lies_above_the_density_and_the_squeeze_below(case, seed):
    family, rng, executor = family_of(case), np.random.default_rng(seed), LocalExecutor()
    n = int(10 ** rng.uniform(1.2, 3))
    rows, _, units = random_rows(family, rng, n, rng.integers(2, 5))
    if seed % 2:  # With no rare column, the squeeze has something to say.
        rows.design[:, -1] = rng.normal(size=n)
    for c in range(3):
        executor.held[c] = likelihood(family, rows.take(slice(c, None, 3)))
    whole, d = likelihood(family, rows), len(units)
    names = whole.description.parameters
    prior = Gaussian(names, np.zeros(d), np.diag(units**2 / 25)).on(Space(names, (WHOLE_LINE,) * d))
    start = np.array([family.thresholds.get(name, 0.0) for name in names])
    envelope = Envelope(Product(prior, (0, 1, 2)), executor, n, start)

    directions = np.vstack([rng.normal(size=(300, d)), np.tile(envelope.frame.inverse.T, (20, 1))])
    radii = 10 ** rng.uniform(-2, rng.choice([1, 4], len(directions)))
    radii[::3] = rng.choice(envelope.radii[:16], len(radii[::3])) * (1 - 1e-12)
    signs = rng.choice([-1, 1], len(radii))
    u = directions * (signs * radii / np.linalg.norm(directions, axis=1))[:, None]
    z = envelope.frame.to_z(np.vstack([np.zeros(d), u]))
    heights = whole.log_density(z) + prior.log_density(z)
    drop = heights[0] - heights[1:]
    slack = 1e-8 * (1 + np.minimum(abs(drop), 1e300))
    bounds = envelope.squeeze.at(u)
    lower, upper = bounds.lower, bounds.upper
    assert (envelope.hat.depth(u) <= drop + slack).all()
    assert (lower <= drop + slack).all()
    assert (drop <= upper + slack).all()
    assert np.isfinite(upper).any() or n < 200


def test_the_losses_have_the_shapes_that_their_bounds_rest_on():
    x = np.linspace(-30, 6.5, 365_001)
    assert (np.diff(ProbitLoss().slopes(x)[1]) < 0).all()
    loss = CloglogSuccessLoss()
    second, (before, after) = loss.slopes(x)[1], loss.peak
    assert (np.diff(second[x < before]) > 0).all()
    assert (np.diff(second[x > after]) < 0).all()
    assert loss.greatest_curvature - 1e-3 < second.max() < loss.greatest_curvature


@pytest.mark.parametrize("size", [1.0, 50.0, 2_000.0])
def test_a_light_risk_set_keeps_its_digits_beside_a_heavy_one(size):
    """Those who enter late outweigh the others by any factor, even past overflow."""
    x, start, stop = np.array([[0, 0, 1], [1e-3, 0, 2], [1, 2, 3], [1.001, 2, 4], [0, 0, 4]]).T
    response = np.column_stack([start, stop, np.ones(5), np.zeros(5)])
    rows = Observations(x[:, None], np.zeros(5), np.ones(5), response)
    held, eta = likelihood(family_of("breslow"), rows), size * x
    sets = [(start < time) & (time <= stop) for time in stop]
    value = eta.sum() - sum(special.logsumexp(eta[own]) for own in sets)
    slope = x.sum() - sum(special.softmax(eta[own]) @ x[own] for own in sets)
    assert held.log_density(np.array([[size]]))[0] == pytest.approx(value, rel=1e-12)
    assert held.expand(np.array([size])).gradient[0] == pytest.approx(slope, rel=1e-10)
    assert held.gradient(np.array([[size]]))[0, 0] == pytest.approx(slope, rel=1e-10)


def test_risk_sets_take_n_log_n_steps_at_most():
    for n in (500, 50_000):
        start, stop = np.sort(np.random.default_rng(0).random((2, n)), axis=0)
        response = np.column_stack([start, stop, np.ones(n), np.zeros(n)])
        rows = Observations(stop[:, None], np.zeros(n), np.ones(n), response)
        assert len(likelihood(family_of("efron"), rows).rows.sets.factors) < 2 * n * np.log2(n)


@pytest.mark.parametrize(
    ("name", "keys", "extras"),
    [
        ("bernoulli", {}, []),
        ("poisson", {}, []),
        ("negative_binomial", {}, [0.5]),
        ("student_t", {"df": 6}, [2.0]),
        ("gamma", {}, [0.5]),
        *((*EXACT[case], []) for case in ("probit", "cloglog", "categorical")),
        (*EXACT["ordinal"], [-1.0, 0.0, 2.0]),
    ],
)
def test_new_outcomes_follow_the_likelihood_and_have_the_expected_mean(name, keys, extras):
    """The score has mean zero only under the model that the likelihood describes."""
    family, n, rng = make_family(name, keys, ""), 20_000, np.random.default_rng(0)
    beta = np.array([0.4, -0.3, 1.0])[: len(family.coefficient_names(["x"]))]
    eta = family.predictors(np.ones((n, 1)), np.zeros(n), beta[None])
    (y,), (mean,) = (
        family.draw(eta, np.array([extras]), rng),
        family.expected(eta, np.array([extras])),
    )
    seen = np.equal.outer(y, range(4)) if mean.ndim == 2 else y
    assert (abs((seen - mean).mean(0)) < SIGMAS * seen.std(0) / np.sqrt(n)).all()
    rows = Observations(np.ones((n, 1)), np.zeros(n), np.ones(n), y)
    _, score, hessian = likelihood(family, rows).expand(np.append(beta, extras))
    assert (abs(score) < SIGMAS * np.sqrt(-np.diag(hessian))).all()
    if name == "gamma":
        assert_follows(y, stats.gamma(2, scale=np.exp(0.4) / 2).cdf)
