"""Every function means the same in a log density and in a regression formula."""

import mpmath
import numpy as np
import pandas as pd
import pytest

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.parsing import parse_expression
from mcfusion_core.expressions.program import program_of
from mcfusion_core.expressions.vocabulary import FUNCTIONS
from mcfusion_core.numerics.intervals import Interval
from support.exact_functions import EXACT
from support.tables import owners, refusal, regression

JUMPS = ["ceil", "floor", "sign"]
CONTINUOUS = sorted(set(FUNCTIONS) - set(JUMPS))
X = np.array([0.1, 0.35, 0.6, 0.9])


def call(name):
    return f"{name}(x, 1 - x)" if FUNCTIONS[name].arity == 2 else f"{name}(x)"


def truth(name):
    return lambda x: EXACT[name](*[x, 1 - x][: FUNCTIONS[name].arity])


def with_derivatives(text):
    return program_of(parse_expression(text, "test")[0], ("x",), 2)


@pytest.mark.parametrize("prefix", ["", "np."])
def test_every_function_in_a_formula(prefix):
    frame = pd.DataFrame({"x": X, "y": [1.0, 3.0, 2.0, 5.0]})
    terms = [prefix + call(name) for name in FUNCTIONS]
    entry = regression(f"y ~ 0 + {' + '.join(terms)}", frame, "student_t", prior={"sd": 1})
    wanted = [[float(truth(name)(x)) for name in FUNCTIONS] for x in X]
    np.testing.assert_allclose(owners(entry)[0].rows.design, wanted, rtol=1e-12)


@pytest.mark.parametrize("name", CONTINUOUS)
@np.errstate(all="ignore")
def test_every_continuous_function_in_a_log_density_has_derivatives_and_bounds(name):
    assert parse_expression(f"np.{call(name)}", "test") == parse_expression(call(name), "test")
    program = with_derivatives(call(name))
    values, ranges = program([X]), program([Interval(X - 0.05, X + 0.02)])
    for order, (value, bounds) in enumerate(zip(values, ranges, strict=True)):
        with mpmath.workdps(40):
            wanted = np.array([float(mpmath.diff(truth(name), x, order)) for x in X])
        assert value + 0 * X == pytest.approx(wanted, rel=1e-9, abs=1e-12)
        if isinstance(bounds, Interval):
            assert ((bounds.lower - 1e-12 <= wanted) & (wanted <= bounds.upper + 1e-12)).all()


@np.errstate(all="ignore")
def test_tan_has_no_finite_bound_across_a_pole():
    value, slope, curvature = with_derivatives("tan(x)")([Interval(X + 0.6, X + 1.6)])
    assert (value.lower == -np.inf).all() and (curvature.lower == -np.inf).all()
    assert all((bounds.upper == np.inf).all() for bounds in (value, slope, curvature))


@pytest.mark.parametrize("name", JUMPS)
def test_a_log_density_may_not_jump(name):
    with pytest.raises(InvalidInput, match=f"{name} jumps.*continuous"):
        parse_expression(f"-x^2 + np.{name}(x)", "test")


def test_np_is_a_prefix_of_functions_only():
    assert parse_expression("np * np.exp(x)", "test")[1] == ("np", "x")
    with pytest.raises(InvalidInput, match="not allowed"):
        parse_expression("np.x", "test")


def test_a_value_outside_a_functions_domain_names_its_row():
    frame = pd.DataFrame({"x": [0.5, -0.5], "y": [1.0, 2.0]})
    for name in ("logit", "lgamma"):
        assert "row 2" in refusal(regression(f"y ~ {name}(x)", frame))
