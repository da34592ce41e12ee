"""log(1 + eˣ), the logistic loss, and weighted sums of it with hardly any logarithms.

It is max(x, 0) plus the log of a factor between 1 and 2. The factors are multiplied, and the
logarithm is taken of their products.
"""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.lanes import WIDTH, full, lane_kernel

# So many factors of at most 2 cannot overflow, even after one more power.
_MOST_FACTORS = 900
# Up to this whole weight, the power of a factor costs less than its log.
_HIGHEST_POWER = 48


@lane_kernel
def softplus_sums(x: Matrix, weight: Vector) -> Vector:
    """Σᵢ weightᵢ · log(1 + exp(x[i, k])) for each k. It is quick for small whole weights."""
    values, points = x.reshape(-1), x.shape[1]
    totals, room = np.empty(points), lanes.table(1)
    for first in range(0, points, WIDTH):
        total, product, factors = full(0.0), full(1.0), 0
        for i in range(len(x)):
            eta, repeats = lanes.run_of(values, i * points + first, room), int(weight[i])
            if repeats != weight[i] or not 0 <= repeats <= _HIGHEST_POWER:
                total += weight[i] * lanes.softplus(eta)
                continue
            total += weight[i] * lanes.maximum(eta, 0.0)
            product *= lanes.power(1.0 + lanes.exp(-abs(eta)), repeats)
            factors += repeats
            if factors >= _MOST_FACTORS:
                total, product, factors = total + lanes.log(product), full(1.0), 0
        lanes.scatter(total + lanes.log(product), totals, first)
    return totals


@lane_kernel
def softplus_slopes(x: Matrix) -> Matrix:
    """Overwrites x with 1 / (1 + e⁻ˣ)."""
    values, room = x.reshape(-1), lanes.table(1)
    for first in range(0, len(values), WIDTH):
        lanes.scatter(1.0 / (1.0 + lanes.exp(-lanes.run_of(values, first, room))), values, first)
    return x


def softplus(x: Matrix) -> Matrix:
    """log(1 + eˣ), several times faster than `np.logaddexp`."""
    values = np.array(x, dtype=float)
    _softplus_in_place(values.ravel(order="K"))
    return values


@lane_kernel
def _softplus_in_place(values: Vector) -> None:
    room = lanes.table(1)
    for first in range(0, len(values), WIDTH):
        lanes.scatter(lanes.softplus(lanes.run_of(values, first, room)), values, first)
