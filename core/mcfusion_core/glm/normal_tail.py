"""Minus the log of the normal's upper tail, several times faster than SciPy's `log_ndtr`.

For x ≥ 0 the tail is t · exp(f(t) − x² / 2), where t = 3 / (3 + x) and f is smooth on [0, 1].
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.lanes import WIDTH, lane_kernel


def _smooth_part(u: Any) -> Any:
    t = (u + 1) / 2
    return np.log(erfcx((3 / t - 3) / math.sqrt(2)) / (2 * t))


# Of f, in powers of u = 2 t − 1 from the highest down. It is right to 1e-14.
_SERIES = chebyshev.cheb2poly(chebyshev.chebinterpolate(_smooth_part, 24))[::-1].astype(float)


def normal_tail_loss(z: Matrix) -> Matrix:
    values = np.array(z, dtype=float)
    _in_place(values.ravel(order="K"), _SERIES)
    return values


@lane_kernel
def _in_place(values: Vector, series: Vector) -> None:
    room = lanes.table(1)
    for first in range(0, len(values), WIDTH):
        z = lanes.run_of(values, first, room)
        t = 3.0 / (3.0 + lanes.minimum(abs(z), 1e300))
        u, smooth = 2.0 * t - 1.0, lanes.full(0.0)
        for coefficient in series:
            smooth = smooth * u + coefficient
        exponent = smooth - 0.5 * z * z
        upper, lower = exponent + lanes.log(t), lanes.log1p(-t * lanes.exp(exponent))
        lanes.scatter(-lanes.where(z > 0.0, upper, lower), values, first)
