"""Interval arithmetic on arrays, rounded outwards. What is unknown has infinite ends."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import kernel

# Relative error allowed for one arithmetic operation, and for one call of a library function.
ARITHMETIC = 2.0**-51
LIBRARY = 2.0**-46
_LARGEST = sys.float_info.max
_SMALLEST = sys.float_info.min


@kernel
def _round_outwards(lower: Vector, upper: Vector, slack: float) -> None:
    for i in range(len(lower)):
        # An end that overflowed still says that the value is beyond the largest float.
        low = -math.inf if math.isnan(lower[i]) else min(lower[i], _LARGEST)
        high = math.inf if math.isnan(upper[i]) else max(upper[i], -_LARGEST)
        lower[i] = low - abs(low) * slack
        upper[i] = high + abs(high) * slack


@dataclass(frozen=True)
class Interval:
    """Elementwise `[lower, upper]`. Callers silence NumPy's warnings about overflow."""

    lower: Matrix
    upper: Matrix

    # Makes `array * interval` reach `__rmul__`.
    __array_ufunc__ = None

    @staticmethod
    def rounded(lower: Matrix, upper: Matrix, slack: float = ARITHMETIC) -> Interval:
        """Takes over two new arrays of computed ends."""
        lower, upper = np.ascontiguousarray(lower), np.ascontiguousarray(upper)
        _round_outwards(lower.reshape(-1), upper.reshape(-1), slack)
        return Interval(lower, upper)

    @staticmethod
    def around(centre: Matrix, radius: Matrix | float) -> Interval:
        return Interval.rounded(centre - radius, centre + radius)

    @property
    def magnitude(self) -> Matrix:
        return np.maximum(-self.lower, self.upper)

    @property
    def holds_zero(self) -> Any:
        return (self.lower <= 0) & (self.upper >= 0)

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lower[index], self.upper[index])

    def __and__(self, other: Interval) -> Interval:
        return Interval(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def __neg__(self) -> Interval:
        return Interval(-self.upper, -self.lower)

    def __add__(self, other: Interval | Matrix | float) -> Interval:
        if isinstance(other, Interval):
            return Interval.rounded(self.lower + other.lower, self.upper + other.upper)
        return Interval.rounded(self.lower + other, self.upper + other)

    def __sub__(self, other: Interval | Matrix | float) -> Interval:
        return self + -other

    def __mul__(self, other: Interval | Matrix | float) -> Interval:
        # fmin and fmax pass over the NaN of 0 · ∞, whose limit lies among the other products.
        if not isinstance(other, Interval):
            a, b = self.lower * other, self.upper * other
            return Interval.rounded(np.fmin(a, b), np.fmax(a, b)).unless_times_zero(other)
        a, b = self.lower * other.lower, self.lower * other.upper
        c, d = self.upper * other.lower, self.upper * other.upper
        lower, upper = np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))
        if not (lower.all() and upper.all()):
            # A zero may be an underflow, if the signs allow a product beyond it.
            positive = (self.upper > 0) & (other.upper > 0) | (self.lower < 0) & (other.lower < 0)
            negative = (self.upper > 0) & (other.lower < 0) | (self.lower < 0) & (other.upper > 0)
            upper[(upper == 0) & positive] = _SMALLEST
            lower[(lower == 0) & negative] = -_SMALLEST
        return Interval.rounded(lower, upper)

    __radd__ = __add__
    __rmul__ = __mul__

    def unless_times_zero(self, factor: Matrix | float) -> Interval:
        if isinstance(factor, float) and factor:
            return self
        return Interval(np.where(factor, self.lower, 0.0), np.where(factor, self.upper, 0.0))

    def __matmul__(self, matrix: Matrix) -> Interval:
        return (self[..., None] * matrix).sum(-2)

    def sum(self, axis: int) -> Interval:
        lowers, uppers = np.moveaxis(self.lower, axis, 0), np.moveaxis(self.upper, axis, 0)
        total = Interval(lowers[0], uppers[0])
        for lower, upper in zip(lowers[1:], uppers[1:], strict=True):
            total += Interval(lower, upper)
        return total

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lower, -self.upper), 0.0), self.magnitude)

    def __pow__(self, exponent: int) -> Interval:
        if exponent < 0:
            return (self**-exponent).reciprocal()
        base = self if exponent % 2 else abs(self)
        lower, upper = integer_power(base.lower, exponent), integer_power(base.upper, exponent)
        if not (lower.all() and upper.all()):
            upper[(upper == 0) & (base.upper > 0)] = _SMALLEST
            lower[(lower == 0) & (base.lower < 0)] = -_SMALLEST
        return Interval.rounded(lower, upper, ARITHMETIC * exponent)

    def reciprocal(self) -> Interval:
        lower, upper = 1 / self.upper, 1 / self.lower
        lower[(self.lower < 0) & (self.upper >= 0)] = -math.inf
        upper[self.holds_zero] = math.inf
        lower[(self.lower == 0) & (self.upper == 0)] = -math.inf
        return Interval.rounded(lower, upper)

    def rising(self, function: Callable[[Matrix], Matrix], slack: float = LIBRARY) -> Interval:
        """The range of an increasing function."""
        upper = function(self.upper)
        # A zero may be an underflow.
        return Interval.rounded(function(self.lower), np.where(upper, upper, _SMALLEST), slack)

    def falling(self, function: Callable[[Matrix], Matrix], slack: float = LIBRARY) -> Interval:
        return Interval(self.upper, self.lower).rising(function, slack)

    def unknown_where(self, mask: Any) -> Interval:
        return Interval(np.where(mask, -math.inf, self.lower), np.where(mask, math.inf, self.upper))


def integer_power(base: Matrix, exponent: int) -> Matrix:
    """By squaring, which is many times faster than NumPy's general power."""
    if exponent < 0:
        return 1 / integer_power(base, -exponent)
    if exponent == 1:
        return base.copy()
    half = base if exponent < 4 else integer_power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half
