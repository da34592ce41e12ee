"""Every compiled rule for integrating over groups, against the NumPy rule and against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

from mcfusion_core.groups.grids import Grid
from mcfusion_core.groups.intercept_rules import InterceptGrid, Trapezoid
from mcfusion_core.groups.normal import NormalRule
from mcfusion_core.groups.numpy_rule import NumpyGrid
from mcfusion_core.groups.slope_rule import SlopeGrid
from support.harness import SIGMAS
from support.tables import owners, regression

DRAWS = 4_000


def make_rows() -> pd.DataFrame:
    """Rows that differ only in their outcome, a group with no events, and every kind of weight."""
    rng, g = np.random.default_rng(0), np.repeat([0, 1, 2], [1, 3, 11])
    x, trials = rng.choice([-1, 0.5, 1.2], len(g)), np.resize([1, 2, 5, 9, 60], len(g))
    outcomes = {
        "binomial": rng.binomial(trials, 0.4) * (g != 1),
        "poisson": rng.poisson(2, len(g)) * (g != 1),
        "negative_binomial": rng.geometric(0.3, len(g)) - 1,
        "ordinal": np.arange(len(g)) % 3,
        "gaussian": rng.normal(size=len(g)),
    }
    return pd.DataFrame({"g": g, "x": x, "o": 0.3 * g - 0.1 * x, "n": trials} | outcomes)


ROWS = make_rows()


def ordinal_chances(y, eta, cuts):
    below, above = (np.r_[-np.inf, cuts, np.inf][y + k] for k in (0, 1))
    return special.expit(above - eta) - special.expit(below - eta)


# A row's probability, given its outcome, η and the parameters that follow the coefficients.
LAWS = {
    "binomial": lambda y, eta, _: stats.binom.pmf(y, ROWS.n.values, special.expit(eta)),
    "poisson": lambda y, eta, _: stats.poisson.pmf(y, np.exp(eta)),
    "negative_binomial": lambda y, eta, s: stats.nbinom.pmf(y, 1 / s, 1 / (1 + s * np.exp(eta))),
    "ordinal": ordinal_chances,
    "gaussian": stats.norm.pdf,
}
SLOPES = {"1": np.ones((1, len(ROWS))), "0 + x": ROWS.x.values[None]}
SLOPES["1 + x"] = np.vstack(list(SLOPES.values()))


def likelihood(family, terms, rows=ROWS):
    keys = {"trials": "n"} if family == "binomial" else {}
    formula = f"{family} ~ x + offset(o) + ({terms} | g)"
    return owners(regression(formula, rows, family, **keys))[0]


def random_points(held, count):
    """Thresholds increase."""
    points = np.random.default_rng(0).uniform(0.2, 0.6, (count, len(held.description.parameters)))
    return points + [name == "threshold[1|2]" for name in held.description.parameters]


def by_scipy(family, terms, point):
    """The log likelihood, and each effect's posterior mean and variance."""
    slopes, q = SLOPES[terms], len(SLOPES[terms])
    coefficients = np.r_[0, point[0]] if family == "ordinal" else point[:2]
    extras, spread = np.split(point[2 - (family == "ordinal") :], [-q * (q + 1) // 2])
    correlations = np.where(np.eye(q), 1, spread[-1])
    prior = stats.multivariate_normal(np.zeros(q), np.outer(spread[:q], spread[:q]) * correlations)
    fixed = coefficients[0] + coefficients[1] * ROWS.x.values + ROWS.o.values

    def integrand(effects):
        chances = LAWS[family](ROWS[family].values, fixed + effects @ slopes, extras)
        density = np.multiply.reduceat(chances, [0, 1, 4], axis=1) * prior.pdf(effects)[:, None]
        return density[:, :, None, None] * effects[:, None, :, None] ** np.arange(3)

    found = integrate.cubature(integrand, -14 * spread[:q], 14 * spread[:q], rtol=1e-5)
    mass, first, second = np.moveaxis(found.estimate, 2, 0)
    means = (first / mass).ravel()
    return np.log(mass[:, 0]).sum(), means, (second / mass).ravel() - means**2


def expected_rule(family, terms):
    if family == "gaussian":
        return NormalRule
    if terms != "1":
        return SlopeGrid
    return Trapezoid if family in ("binomial", "poisson") else InterceptGrid


@pytest.mark.parametrize("terms", SLOPES)
@pytest.mark.parametrize("family", LAWS)
def test_a_compiled_rule_agrees_with_numpy_and_with_scipy(family, terms):
    held = likelihood(family, terms)
    assert type(held.rule) is expected_rule(family, terms)
    if isinstance(held.rule, InterceptGrid | SlopeGrid):
        held.set_order(27)
    points = random_points(held, 19)  # More than are computed side by side.
    found = held.log_density(points)
    if family != "gaussian":
        reference = NumpyGrid(held.family, held.groups, Grid(27))
        np.testing.assert_allclose(found, held.log_density_by(reference, points), rtol=0, atol=1e-8)
    (first, means, variances), (last, *_) = (by_scipy(family, terms, x) for x in points[[0, -1]])
    assert found[0] - found[-1] == pytest.approx(first - last, abs=1e-6)
    draws = held.draw_effects(np.tile(points[0], (DRAWS, 1)), np.random.default_rng(0))
    for values, truth in ((draws, means), ((draws - means) ** 2, variances)):
        assert (abs(values.mean(0) - truth) < SIGMAS * stats.sem(values)).all()


@pytest.mark.parametrize("terms", ["1 + x", "0 + x", "1 + x + I(x ** 2)"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial"])
def test_the_rule_for_slopes_places_its_nodes_as_numpy_does(family, terms):
    """With so few nodes, the value depends on where the search for the mode ended."""
    held = likelihood(family, terms)
    points, reference = random_points(held, 19), NumpyGrid(held.family, held.groups, Grid(2))
    found = held.log_density_at_order(points, 2)
    np.testing.assert_allclose(found, held.log_density_by(reference, points), 1e-10)
    points[:, :2] = np.random.default_rng(0).choice([-1e9, -500, 300, 1e4, 1e9], (19, 2))
    assert (held.log_density(points) < found.max() - 50).all()
    assert (held.log_density_by(reference, points) < found.max() - 50).all()


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_expansion_of_group_intercepts_has_the_differences_of_the_numpy_rule(family):
    held, point, step = likelihood(family, "1"), np.array([0.2, -0.4, 0.7]), 1e-3
    grid = np.stack(np.meshgrid(*[step * np.arange(-2, 3)] * 2, [0], indexing="ij"), -1)
    reference = NumpyGrid(held.family, held.groups, Grid(43))
    values = held.log_density_by(reference, point + grid.reshape(-1, 3)).reshape(5, 5)
    slopes, found = np.array(np.gradient(values, step)), held.expand(point[:2], point[2])
    assert found.value == pytest.approx(values[2, 2], abs=1e-9)
    assert found.value == pytest.approx(held.certified_log_density(point[None])[0], abs=1e-9)
    np.testing.assert_allclose(found.gradient, slopes[:, 2, 2], atol=1e-4)
    curvatures = np.array(np.gradient(slopes, step, axis=(1, 2)))
    np.testing.assert_allclose(found.hessian, curvatures[..., 2, 2], atol=1e-3)


def test_the_rule_that_stands_in_for_the_trapezoid_rule_has_the_same_constant():
    """An offset of 30 is the same model as an intercept that is 30 higher."""
    points, rises = np.array([[0, 0, 1], [0, 0, 1e4]]), []
    for offset in (0, 30):
        held = likelihood("poisson", "1", ROWS.assign(o=ROWS.o + offset))
        moved = points - [offset, 0, 0]
        assert np.isnan(held.certified_log_density(moved)).tolist() == [False, True]
        rises.append(np.diff(held.log_density(moved)))
    assert rises[0] == pytest.approx(rises[1], abs=0.01)
