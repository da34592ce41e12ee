"""`derived`: expressions in the parameters, reported beside them."""

import numpy as np
import pytest
from scipy import stats

from mcfusion_core.errors import InvalidInput
from support.harness import assert_moments, assert_rate, density, fuse

NORMALS = density("-(a - 0.5)^2 / (2 * 0.3^2) - `b:c`^2 / 2")


def test_derived_columns_follow_the_parameters_and_change_no_draw():
    derived = {"ratio": "exp(a)", "twice": "2 * ratio", "inside": "0 < `b:c` <= 1", "s": "sign(a)"}
    run, plain = fuse(NORMALS, derived=derived), fuse(NORMALS)
    assert list(run.draws) == list(run.summary.parameters) == ["a", "b:c", *derived]
    assert run.summary.derived == derived
    np.testing.assert_array_equal(run.draws["a"], plain.draws["a"])
    np.testing.assert_allclose(run.draws["twice"], 2 * np.exp(run.draws["a"]))
    np.testing.assert_array_equal(run.draws["s"], np.sign(run.draws["a"]))
    truth = stats.lognorm(0.3, scale=np.exp(0.5))
    assert_moments(run.draws["ratio"], truth.mean(), truth.std())
    assert_rate(run.draws["inside"].sum(), 10_000, stats.norm.cdf(1) - 0.5)


def test_a_derived_column_is_no_more_precise_than_its_parameters():
    found = fuse(NORMALS, method="smc", draws=500, derived={"sum": "a + `b:c`"}).summary.parameters
    assert found["sum"].ess == min(found["a"].ess, found["b:c"].ess)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a", "exp(a)", "`a` is a parameter"),
        ("r", "exp(aa)", "no parameter `aa`; did you mean `a`"),
        ("r", "exp(b:c)", "write `b:c` with its backticks"),
        ("r", "r + a", "no parameter `r`"),
        ("r", "2 * pi", "this is a constant"),
        ("r", "a <", "not a well-formed"),
        ("r", "log(a)", "not a finite number at the draw a = -"),
        ("r", "log(a) > 0", "not a finite number"),
    ],
)
def test_a_bad_expression_is_refused(name, text, message):
    with pytest.raises(InvalidInput, match=message) as caught:
        fuse(NORMALS, derived={name: text})
    assert caught.value.field == f"derived.{name}"
