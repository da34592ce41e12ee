"""What an envelope's exactness rests on: every value that is computed lies within its bounds."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcfusion_core.errors import BoundViolated
from mcfusion_core.numerics.arrays import Vector


def check_bounds(
    values: Vector,
    lower: Vector | float,
    upper: Vector | float,
    where: Callable[[int], str],
    height: float,
) -> None:
    """Of log densities less `height`, whose size limits their digits. A NaN is a violation."""
    slack = 1e-7 * (1 + np.minimum(np.abs(values), 1e300)) + 1e-13 * abs(height)
    if (outside := ~((lower - slack <= values) & (values <= upper + slack))).any():
        first = int(outside.argmax())
        value, low, high = (x[first] for x in np.broadcast_arrays(values, lower, upper))
        raise BoundViolated(
            f"the log density is {value:.8g} at {where(first)}, outside its certified range "
            f"[{low:.8g}, {high:.8g}]; rescale or centre the predictors or use method smc, and "
            "please report it"
        )
