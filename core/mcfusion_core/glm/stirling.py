"""R(x) = log Γ(x) − (x − ½) log x + x − ½ log 2π, which is what Stirling's formula leaves out.

Ratios of gamma functions keep their digits when written with it. Its argument is given as log x,
so that x may underflow.
"""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import WIDTH, Lanes, lane_kernel

# From here on, the series is right to 1e-12. A smaller x is first raised by as much.
_SERIES_FROM = 10


def remainder(log_x: Matrix) -> Matrix:
    values = np.array(log_x, dtype=float)
    _remainders_in_place(values.ravel(order="K"))
    return values


def remainder_slopes(log_x: Matrix) -> tuple[Matrix, Matrix]:
    """Its first and second derivatives in log x."""
    first = np.array(log_x, dtype=float)
    second = np.empty_like(first)
    _slopes_in_place(first.ravel(order="K"), second.ravel(order="K"))
    return first, second


@helper
def _series(x: Lanes) -> Lanes:
    inverse = 1.0 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))


@lane_kernel
def _remainders_in_place(values: Vector) -> None:
    room = lanes.table(1)
    for start in range(0, len(values), WIDTH):
        log_x = lanes.run_of(values, start, room)
        x = lanes.exp(log_x)
        is_small, raised = x < _SERIES_FROM, x + _SERIES_FROM
        # Large logarithms would cancel, so only that of a ratio is taken.
        above, below = lanes.full(math.exp(-_SERIES_FROM)), lanes.full(1.0)
        for k in range(1, _SERIES_FROM):
            above *= raised
            below *= x + k
        steps = lanes.log(above / below) + (x + 0.5) * (lanes.log(raised) - log_x)
        tail = _series(lanes.where(is_small, raised, x))
        lanes.scatter(tail + lanes.where(is_small, steps, 0.0), values, start)


@lane_kernel
def _slopes_in_place(values: Vector, seconds: Vector) -> None:
    room = lanes.table(1)
    for start in range(0, len(values), WIDTH):
        log_x = lanes.run_of(values, start, room)
        x = lanes.exp(log_x)
        is_small, raised = x < _SERIES_FROM, x + _SERIES_FROM
        inverse = 1.0 / lanes.where(is_small, raised, x)
        square = inverse * inverse
        first = -inverse * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square * (1 / 240))))
        second = inverse * (1 / 12 - square * (1 / 40 - square * (5 / 252 - square * (7 / 240))))
        # ψ(1 + x) and ψ′(1 + x), by their recurrences.
        digamma = lanes.log(raised) + (first - 0.5) * inverse
        trigamma = inverse + (second - first + 0.5) * square
        for k in range(1, _SERIES_FROM):
            term = 1.0 / (x + k)
            digamma -= term
            trigamma += term * term
        pull = x * (digamma - log_x)
        lanes.scatter(lanes.where(is_small, pull - 0.5, first), values, start)
        lanes.scatter(
            lanes.where(is_small, pull + x * (x * trigamma - 1.0), second), seconds, start
        )


@lane_kernel
def log_rising_factorials(y: Vector, dispersions: Matrix) -> Matrix:
    """log(Γ(y + r) / (Γ(r) Γ(y))), or 0 at y = 0, for r = 1 / dispersion, however large."""
    values, point = np.empty((len(y), len(dispersions))), lanes.table(1)
    rising, constants = lanes.table(_SERIES_FROM + 1), np.empty(len(y))
    for i in range(len(y)):
        constants[i] = math.lgamma(max(y[i], 1.0))
    for first in range(0, len(dispersions), WIDTH):
        lanes.gather(dispersions, first, point)
        r, total = 1.0 / lanes.load(point, 0), lanes.store(rising, 0, 0.0)
        for k in range(_SERIES_FROM):
            total = lanes.store(rising, k + 1, total + lanes.log(r + k))
        base = r + _SERIES_FROM
        slope, total = lanes.log(base) - 1.0, total - _series(base)
        for i in range(len(y)):
            more = y[i] - _SERIES_FROM
            if more > 0:
                value = total + (base + (more - 0.5)) * lanes.log1p(more / base) + more * slope
                value += _series(base + more)
            else:
                value = lanes.load(rising, int(y[i]))
            lanes.scatter(value - constants[i], values[i], first)
    return values
