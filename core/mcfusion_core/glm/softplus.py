"""log(1 + eˣ), the logistic loss, and weighted sums of it with hardly any logarithms.

It is max(x, 0) plus the log of a factor between 1 and 2. The factors are multiplied, into
one product for each bit of their weights, and the logarithm is taken of the products.
"""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel
from mcfusion_core.numerics.lanes import WIDTH, lane_kernel

# So many factors of at most 2 cannot overflow.
_FACTORS = 1_000
_BITS = 20
# Adding this rounds a float to a whole number, which is left in its last bits.
_ROUNDER = 1.5 * 2.0**52
# log 2 in two parts, the first of which multiplies a whole number exactly.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10


@helper
def _exp_of_minus(x: float) -> float:
    """e⁻ˣ for x ≥ 0, to 3e-16 of 1. Unlike the library's exp, this vectorises."""
    x = 40.0 if x > 40.0 else x
    shifted = _ROUNDER - x * (1 / math.log(2))
    whole = shifted - _ROUNDER
    r = (-x - whole * _LOG_2_HIGH) - whole * _LOG_2_LOW
    s = r * r
    even = 1 / 720 + s * (1 / 40320 + s * (1 / 3628800 + s * (1 / 479001600)))
    even = 1 + s * (1 / 2 + s * (1 / 24 + s * even))
    odd = 1 + s * (1 / 6 + s * (1 / 120 + s * (1 / 5040 + s * (1 / 362880 + s * (1 / 39916800)))))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return float((even + r * odd) * power)


@kernel
def softplus_sums(x: Matrix, weight: Vector) -> Vector:
    """Σᵢ weightᵢ · log(1 + exp(x[i, k])) for each k. It is quick for whole weights."""
    rows, points = x.shape
    totals, factors, products = np.zeros(points), np.empty(points), np.ones((_BITS, points))
    used = 0
    for i in range(rows):
        repeats = weight[i]
        if repeats == 1:
            for k in range(points):
                totals[k] += 0.0 if x[i, k] < 0 else x[i, k]
                products[0, k] *= 1 + _exp_of_minus(abs(x[i, k]))
            used |= 1
        elif 0 <= repeats < 2**_BITS and repeats == math.floor(repeats):
            for k in range(points):
                totals[k] += 0.0 if x[i, k] < 0 else repeats * x[i, k]
                factors[k] = 1 + _exp_of_minus(abs(x[i, k]))
            left, bit = int(repeats), 0
            used |= left
            while left:
                if left & 1:
                    for k in range(points):
                        products[bit, k] *= factors[k]
                left, bit = left >> 1, bit + 1
        else:
            # A large weight would magnify the rounding of a factor that is close to 1.
            for k in range(points):
                loss = math.log1p(math.exp(-abs(x[i, k])))
                totals[k] += repeats * (loss if x[i, k] < 0 else loss + x[i, k])
        if (i + 1) % _FACTORS == 0 or i + 1 == rows:
            for bit in range(_BITS):
                if used >> bit & 1:
                    for k in range(points):
                        totals[k] += (1 << bit) * math.log(products[bit, k])
                        products[bit, k] = 1.0
            used = 0
    return totals


@kernel
def softplus_slopes(x: Matrix) -> Matrix:
    """Overwrites x with 1 / (1 + e⁻ˣ), to 3e-16 of 1."""
    values = x.reshape(-1)
    for k in range(len(values)):
        tail = _exp_of_minus(abs(values[k]))
        values[k] = (tail if values[k] < 0 else 1.0) / (1 + tail)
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
        if first + WIDTH <= len(values):
            x = lanes.load(values[first:], 0)
        else:
            for k in range(WIDTH):
                room[0, k] = values[min(first + k, len(values) - 1)]
            x = lanes.load(room, 0)
        lanes.scatter(lanes.maximum(x, 0.0) + lanes.log1p(lanes.exp(-abs(x))), values, first)
