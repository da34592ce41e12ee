"""What is left of the exponential after its tangent."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Vector


@np.errstate(all="ignore")
def exp_remainder(t: Vector) -> Vector:
    """(eᵗ − 1 − t) / t², which rises through ½ at zero. It is ψ(−t) in docs/mathematics.md."""
    return np.where(np.abs(t) < 1e-4, 1 / 2 + t / 6 + t * t / 24, (np.expm1(t) - t) / (t * t))
