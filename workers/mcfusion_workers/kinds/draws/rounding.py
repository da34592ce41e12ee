"""How finely a column of draws was stored."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Vector

_SINGLE, _DOUBLE = 4e-7, 1e-14
"""Relative errors after a few operations in each precision."""
_EXAMINED = 200


@np.errstate(all="ignore")
def rounding_errors(values: Vector) -> Vector:
    """The standard deviation of each value's error, from the digits that the column shows."""
    some = values[np.abs(values) > 1e-100][:_EXAMINED]
    if not len(some):
        return np.zeros_like(values)

    def leading(x: Vector) -> Vector:
        return np.power(10.0, np.floor(np.log10(np.maximum(np.abs(x), 1e-300))))

    def last_place(x: Vector) -> float:
        for place in np.power(10.0, -np.arange(10)):
            if (np.abs(x / place - np.round(x / place)) < 1e-4).all():
                return float(place) if np.abs(x).max() > place else 0.0
        return 0.0

    relative = last_place(some / leading(some))
    absolute = last_place(some) if np.abs(some).max() < 1e6 else 0.0
    single = relative > 0 or (some.astype(np.float32) == some).all()
    errors: Vector = np.maximum(absolute, relative * leading(values)) / np.sqrt(12)
    return np.hypot(errors, (_SINGLE if single else _DOUBLE) * values / 4)
