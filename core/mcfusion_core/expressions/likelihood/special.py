"""The primitives that distributions need, accurate far into their tails. They have no bounds."""

# mypy: disable-error-code="misc, override"
from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import sympy
from scipy import special

from mcfusion_core.expressions.functions import Exp, Expr, Log, Primitive, positive
from mcfusion_core.expressions.vocabulary import Digamma
from mcfusion_core.numerics.arrays import Mask, Vector

# A smaller probability comes from a continued fraction, which converges at once so far out.
_UNDERFLOWING, _FRACTION_TERMS = 1e-250, 40


class Requirement(Primitive):
    """A term that is 0 where its arguments meet a demand, and NaN where they do not."""

    holds: ClassVar[Callable[..., Mask]]
    subject: ClassVar[str]
    """What its first argument is."""
    demand: ClassVar[str]

    @classmethod
    def value(cls, *args: Vector) -> Vector:
        return np.where(cls.holds(*args), 0.0, math.nan)

    @classmethod
    def complaint(cls, value: float) -> str:
        return f"{cls.subject} is {value:.10g}, but must be {cls.demand}"

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        if not all(arg.is_Number for arg in args):
            return None
        if not cls.holds(*map(np.float64, args)):
            raise ArithmeticError(cls.complaint(float(args[0])))
        return sympy.S.Zero

    def slope(self, *args: Expr) -> Expr:
        return sympy.S.Zero


class NoFormula(Primitive):
    """A derivative that is left to differences, which are taken wherever a formula gives NaN."""

    @staticmethod
    def value(*args: Vector) -> Vector:
        return np.full(np.broadcast(*args).shape, math.nan)

    def slope(self, *args: Expr) -> Expr:
        return self


class IfElse(Primitive):
    """The second argument where the first is not zero, and otherwise the third."""

    @staticmethod
    def value(condition: Vector, chosen: Vector, other: Vector) -> Vector:
        return np.where(condition != 0, chosen, other) + 0 * condition

    def fdiff(self, argindex: int = 1) -> Expr:
        return IfElse(self.args[0], int(argindex == 2), int(argindex == 3))


class Beyond(Primitive):
    """The second argument, but where the first is negative the log of the third, 0 or 1."""

    @staticmethod
    def value(margin: Vector, within: Vector, probability: float) -> Vector:
        return np.where(margin < 0, np.log(probability), within)

    def fdiff(self, argindex: int = 1) -> Expr:
        return Beyond(self.args[0], 1, 1) if argindex == 2 else sympy.S.Zero


class XLogY(Primitive):
    """x log y, which is 0 where both are."""

    @staticmethod
    def value(x: Vector, y: Vector) -> Vector:
        return x * np.log(y) if np.all(y) else special.xlogy(x, y)

    @classmethod
    def simpler(cls, x: Expr, y: Expr) -> Expr:
        if x == 0:
            return x
        return x * Log(y) if positive(y) or x.is_Number else None

    def fdiff(self, argindex: int = 1) -> Expr:
        x, y = self.args
        return Log(y) if argindex == 1 else x / y


class LogBeta(Primitive):
    value = special.betaln

    def fdiff(self, argindex: int = 1) -> Expr:
        return Digamma(self.args[argindex - 1]) - Digamma(sympy.Add(*self.args))


class LogInverseCloglog(Primitive):
    """log(1 − exp(−exp(x))): the log chance of an event, given its log cumulative hazard."""

    @staticmethod
    def value(x: Vector) -> Vector:
        hazard = np.exp(x)
        low = np.where(x < -40, x, np.log(-np.expm1(-hazard)))
        return np.where(x > 0, np.log1p(-np.exp(-hazard)), low)

    def slope(self, x: Expr) -> Expr:
        return Exp(x - Exp(x) - self)


class _ByDifferences(Primitive):
    def slope(self, *args: Expr) -> Expr:
        return NoFormula(*args)


class LogGammaCdf(_ByDifferences):
    @staticmethod
    def value(a: Vector, x: Vector) -> Vector:
        return _log_tail(special.gammainc, special.gammaincc, _lower_gamma_tail, a, x)


class LogGammaSurvival(_ByDifferences):
    @staticmethod
    def value(a: Vector, x: Vector) -> Vector:
        return _log_tail(special.gammaincc, special.gammainc, _upper_gamma_tail, a, x)


class LogBetaCdf(_ByDifferences):
    """Of a, b, x and 1 − x. The last is given apart, since it may have more digits."""

    @staticmethod
    def value(a: Vector, b: Vector, x: Vector, rest: Vector) -> Vector:
        values = _log_tail(
            lambda a, b, x, rest: special.betainc(a, b, x),
            lambda a, b, x, rest: special.betainc(b, a, rest),
            _beta_tail,
            *(a, b, x, rest),
        )
        return np.where(a == 0, 0.0, np.where(b == 0, -math.inf, values))


class LogSymmetricCdf(Primitive):
    """At z, for a law that is symmetric about 0, given the log of its probability beyond ±z."""

    @staticmethod
    def value(z: Vector, both_tails: Vector) -> Vector:
        return np.where(z < 0, both_tails - math.log(2), np.log1p(-np.exp(both_tails) / 2))

    def slope(self, *args: Expr) -> Expr:
        return NoFormula(*args)


def _log_tail(
    tail: Callable[..., Vector],
    other_tail: Callable[..., Vector],
    far_out: Callable[..., Vector],
    *arguments: Vector,
) -> Vector:
    args = np.broadcast_arrays(*arguments)
    probability = np.asarray(tail(*args))
    values = np.array(np.log(probability))
    large, tiny = probability > 0.9, probability < _UNDERFLOWING
    values[large] = np.log1p(-other_tail(*(arg[large] for arg in args)))
    if tiny.any():
        values[tiny] = far_out(*(arg[tiny] for arg in args))
    return values


def _log_fraction(numerators: Callable[[int], tuple[Vector, Vector]]) -> Vector:
    """The log of 1 + d₁ / (1 + d₂ / (1 + …)), where `numerators(m)` is d₂ₘ₋₁ and d₂ₘ."""
    fraction = np.ones(1)
    for m in range(_FRACTION_TERMS, 0, -1):
        odd, even = numerators(m)
        fraction = 1 + odd / (1 + even / fraction)
    return np.log(fraction)


def _lower_gamma_tail(a: Vector, x: Vector) -> Vector:
    """DLMF 8.9.1."""

    def numerators(m: int) -> tuple[Vector, Vector]:
        step = x / (a + 2 * m - 1)
        return -step * (a + m - 1) / (a + 2 * m - 2), step * m / (a + 2 * m)

    values: Vector = a * np.log(x) - x - special.gammaln(a + 1) - _log_fraction(numerators)
    return values


def _upper_gamma_tail(a: Vector, x: Vector) -> Vector:
    """DLMF 8.9.2, with its terms taken in pairs, which keeps them apart from zero."""
    fraction = x
    for m in range(_FRACTION_TERMS, 0, -1):
        fraction = x + 2 * m - 1 - a - m * (m - a) / fraction
    values = a * np.log(x) - x - special.gammaln(a) - np.log(fraction)
    return np.where(x == math.inf, -math.inf, values)


def _beta_tail(a: Vector, b: Vector, x: Vector, rest: Vector) -> Vector:
    """DLMF 8.17.22."""

    def numerators(m: int) -> tuple[Vector, Vector]:
        step = x / (a + 2 * m - 1)
        odd = -step * (a + m - 1) * (a + b + m - 1) / (a + 2 * m - 2)
        return odd, step * m * (b - m) / (a + 2 * m)

    log_rest = np.where(x < 0.5, np.log1p(-x), np.log(rest))
    leading = a * np.log(x) + b * log_rest - np.log(a) - special.betaln(a, b)
    values: Vector = leading - _log_fraction(numerators)
    return values
