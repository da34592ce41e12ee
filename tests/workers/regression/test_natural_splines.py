"""`ns` is R's: its knots, its basis and its straight continuation."""

import numpy as np
import pandas as pd
import pytest

import mcfusion
from mcfusion_workers.kinds.regression.formula.design import basis
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from support.tables import owners, refusal, regression, survey

ROWS = survey(200)
GRID = np.linspace(-5, 5, 41)


def b_splines(x, knots, degree, derivative=0):
    """By Cox and de Boor's recursion. The last interval is closed."""
    left, right = knots[: -degree - 1], knots[degree + 1 :]
    if degree == 0:
        return ((left <= x) & (x < right) | (left < x) & (x == right) & (x == knots[-1])) * 1.0
    spans = knots[degree:] - knots[:-degree]
    lower = b_splines(x, knots, degree - 1, max(derivative - 1, 0)) / np.where(spans, spans, 1)
    if derivative:
        return degree * (lower[:-1] - lower[1:])
    return (x - left) * lower[:-1] + (right - x) * lower[1:]


def as_in_r(points, inner, lower, upper):
    """All B-splines but the first, reflected until only the first two bend at the ends."""
    knots = np.array([lower] * 4 + [*inner] + [upper] * 4, dtype=float)
    rows = [b_splines(end, knots, 3, 2) for end in (lower, upper)]
    for x, inside in zip(points, np.clip(points, lower, upper), strict=True):
        rows.append(b_splines(inside, knots, 3) + (x - inside) * b_splines(inside, knots, 3, 1))
    rows = np.array(rows)[:, 1:]
    for k in (0, 1):
        normal = rows[k, k:].copy()
        normal[0] += np.linalg.norm(normal) * (-1 if normal[0] < 0 else 1)
        rows[:, k:] -= 2 * np.outer(rows[:, k:] @ normal, normal) / (normal @ normal)
    return rows[2:, 2:]


def quantile_knots(df, lower=None, upper=None):
    lower, upper = lower or ROWS.x.min(), upper or ROWS.x.max()
    within = ROWS.x[ROWS.x.between(lower, upper)]
    return np.quantile(within, np.arange(1, df) / df), lower, upper


@pytest.mark.parametrize(
    ("options", "knots"),
    [
        *((f"df={df}", quantile_knots(df)) for df in (1, 2, 3, 6)),
        ("4", quantile_knots(4)),
        ("df = 4, Boundary.knots = c(1, -1.5)", quantile_knots(4, -1.5, 1)),
        ("df=3, Boundary.knots=[-4, 4]", quantile_knots(3, -4, 4)),
        ("df=3, lower_bound=-0.5", quantile_knots(3, -0.5)),
        ("knots=-1", ([-1], ROWS.x.min(), ROWS.x.max())),
        ("knots=c(0.5, 0), Boundary.knots=c(-1, 1)", ([0, 0.5], -1, 1)),
    ],
)
@pytest.mark.parametrize("split", [{}, {"shards": 7}, {"split_by": "g"}], ids=str)
def test_the_basis_is_rs_under_any_split(options, knots, split):
    held = owners(regression(f"y ~ ns(x, {options})", ROWS.sort_values("x"), **split))
    model = StoredModel.model_validate(held[0].specification.predictors[0])
    ((node, constants),) = model.constants
    np.testing.assert_allclose(basis(node, constants, GRID)[1], as_in_r(GRID, *knots), atol=1e-11)


def test_predictions_go_on_straight_beyond_the_ends():
    entry = regression("y ~ ns(x, df=3, Boundary.knots=c(-1, 1))", ROWS, shards=3)
    result = mcfusion.fuse({"sub_posteriors": [entry], "draws": 200, "seed": 1}, local=True)
    design = np.column_stack([np.ones(len(GRID)), as_in_r(GRID, *quantile_knots(3, -1, 1))])
    expected = design @ result.draws.drop(columns="sigma").mean()
    np.testing.assert_allclose(result.predict(pd.DataFrame({"x": GRID}))["mean"], expected)
    assert not result.document.warnings


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(x, df=3, Boundary.knots=c(0))", "takes two numbers"),
        ("ns(x, df=3, Boundary.knots=range(x))", "`Boundary.knots` must be a list"),
        ("ns(x, df=3, Boundary.knots=c(0, 1), lower_bound=0)", "at most once"),
        ("ns(x, df=3, Boundary.knots=c(50, 60))", "200 values lie outside"),
        ("ns(x, knots=2, Boundary.knots=c(-1, 1))", "lie between -1 and 1"),
        ("bs(x, df=4, Boundary.knots=c(-1, 1))", "outside the bounds"),
    ],
)
def test_bad_ends_are_refused(term, message):
    assert message in refusal(regression(f"y ~ {term}", ROWS))
