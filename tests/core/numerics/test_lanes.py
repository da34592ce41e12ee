"""Numbers computed side by side agree with NumPy's."""

import numba
import numpy as np
import pytest

from mcfusion_core.glm.softplus import softplus
from mcfusion_core.numerics import lanes


@numba.njit
def functions(points):
    table, out = lanes.table(1), np.empty((3, len(points)))
    for first in range(0, len(points), lanes.WIDTH):
        lanes.gather(points, first, table)
        x = lanes.load(table, 0)
        lanes.scatter(lanes.exp(x), out[0], first)
        lanes.scatter(lanes.log(abs(x)), out[1], first)
        lanes.scatter(lanes.log1p(abs(x)), out[2], first)
    return out


@pytest.mark.parametrize(
    "x",
    [
        np.linspace(-708, 709, 100_003),
        np.geomspace(1e-307, 700, 10_001),
        1 + np.geomspace(1e-15, 1),
    ],
)
def test_exp_and_the_logarithms_are_right_to_rounding_error(x):
    truth = [np.exp(x), np.log(abs(x)), np.log1p(abs(x))]
    np.testing.assert_allclose(functions(x[:, None].copy()), truth, 1e-15)


def test_nothing_undefined_or_out_of_range_passes_for_a_number():
    found = functions(np.array([[np.nan], [np.inf], [-np.inf], [1e300], [-1e300]]))
    np.testing.assert_array_equal(found[0], [np.nan, np.inf, 0, np.inf, 0])
    np.testing.assert_allclose(found[1], [np.nan, np.inf, np.inf, *np.log([1e300, 1e300])], 1e-15)


def test_softplus_is_right_in_both_tails_for_any_layout():
    x = np.r_[np.linspace(-700, 800, 3_001), -1e300, 1e300, -np.inf, np.inf, np.nan].reshape(-1, 9)
    for view in (x, x.T, x[::-2, 1::3], x[-1], x[:0]):
        before = view.copy()
        with np.errstate(invalid="ignore"):
            np.testing.assert_allclose(softplus(view), np.logaddexp(0, view), 2e-15)
        np.testing.assert_array_equal(view, before)
