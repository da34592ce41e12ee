"""Knots are the pooled quantiles, and all transforms share a few rounds."""

import numpy as np
import pandas as pd
import pytest

from mcfusion_core.runtime.rounds import counted
from support.tables import owners, regression

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "normal": RANDOM.normal(size=5_000),
    "years": RANDOM.integers(1990, 2020, 5_000).astype(float),
    "long tail": np.exp(4 * RANDOM.normal(size=5_000)),
    "tiny": RANDOM.uniform(0, 1e-12, 5_000),
    "one slip": np.append(RANDOM.normal(size=4_999), 1e15),
}


def loaded(formula, x, **keys):
    table = pd.DataFrame({"x": x, "z": x[::-1], "y": np.arange(len(x)) % 3 == 0, "w": 1})
    table.loc[::7, "w"] = 3
    held, rounds = counted(owners, regression(formula, table, "bernoulli", shards=3, **keys))
    return held[0].specification.predictors[0]["constants"], table, rounds


@pytest.mark.parametrize("name", COLUMNS)
def test_knots_are_the_weighted_quantiles_and_take_two_rounds(name):
    ((_, spline),), table, rounds = loaded("y ~ bs(x, df=6)", COLUMNS[name], weights="w")
    expected = np.quantile(np.repeat(table.x, table.w), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(spline["knots"], expected, rtol=1e-15)
    assert rounds - loaded("y ~ x", COLUMNS[name])[2] == 2


def test_knots_are_exact_where_the_values_cluster():
    x = np.append(1 + 1e-9 * RANDOM.normal(size=999), 1e6)
    ((_, spline),), *_ = loaded("y ~ bs(x, df=4)", x)
    assert spline["knots"] == pytest.approx([np.median(x)], rel=1e-15)


def test_all_columns_share_their_rounds():
    one, several = (
        loaded(f"y ~ {terms}", COLUMNS["normal"])[2]
        for terms in ("bs(x, df=5)", "bs(x, df=5) + bs(z, df=7) + poly(x * z, 2) + scale(abs(z))")
    )
    assert several == one
