"""The functions that a log density is made of: each with its value, range and derivative.

They replace SymPy's own, whose automatic rules can cancel a kink or build an enormous number. The
rules here only move towards forms that stay accurate in the far tails.
"""

# mypy: disable-error-code="misc, override"
from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
import sympy
from scipy import special

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.intervals import LIBRARY, Interval

Expr = Any


def symbol(name: str) -> Expr:
    return sympy.Symbol(name)


def number(value: float) -> Expr:
    """The decimal that the user most likely typed, so that 0.1 + 0.2 − 0.3 cancels."""
    if not math.isfinite(value):
        raise ArithmeticError(f"{value} is not a finite number")
    return sympy.Rational(repr(float(value)))


class Primitive(sympy.Function):
    """Increasing in its one argument, unless it overrides `range`."""

    value: ClassVar[Any]
    always_positive = False
    slack = LIBRARY

    @classmethod
    def range(cls, x: Interval) -> Interval:
        return x.rising(cls.value, cls.slack)

    @classmethod
    def eval(cls, *args: Expr) -> Expr:
        if all(arg.is_Number for arg in args):
            with np.errstate(all="ignore"):
                value = cls.value(*(np.float64(arg) for arg in args))
            if value == 0 and (cls.always_positive or (len(args) == 2 and args[0] > 0)):
                raise ArithmeticError("a number is out of range")
            return number(value)
        return cls.simpler(*args)

    @classmethod
    def simpler(cls, *args: Expr) -> Expr:
        return None

    def logarithm(self) -> Expr:
        """A better form for its own log, if there is one."""
        return None

    def fdiff(self, argindex: int = 1) -> Expr:
        return self.slope(*self.args)


def positive(expression: Expr) -> bool:
    """Whether the expression's form alone shows it."""
    if expression.is_Number:
        return bool(expression > 0)
    if expression.is_Add or expression.is_Mul:
        return all(map(positive, expression.args))
    if expression.is_Pow or isinstance(expression, Power):
        return positive(expression.args[0])
    return isinstance(expression, Primitive) and expression.always_positive


class Exp(Primitive):
    value = np.exp
    always_positive = True

    def logarithm(self) -> Expr:
        return self.args[0]

    def slope(self, x: Expr) -> Expr:
        return self

    def _eval_power(self, exponent: Expr) -> Expr:
        return Exp(exponent * self.args[0])


class Log(Primitive):
    value = np.log

    @classmethod
    def simpler(cls, x: Expr) -> Expr:
        if isinstance(x, Primitive):
            return x.logarithm()
        if x.is_Pow and positive(x.base):
            return x.exp * Log(x.base)
        if x.is_Mul and (known := [factor for factor in x.args if positive(factor)]):
            rest = sympy.Mul(*(factor for factor in x.args if not positive(factor)))
            return sympy.Add(*map(Log, known), Log(rest))
        if x.is_Add and positive(x):
            return log_sum_exp([Log(term) for term in x.args])
        return None

    def slope(self, x: Expr) -> Expr:
        return 1 / x


def log_sum_exp(terms: list[Expr]) -> Expr:
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return LogAddExp(log_sum_exp(terms[:middle]), log_sum_exp(terms[middle:]))


class LogAddExp(Primitive):
    value = np.logaddexp

    @classmethod
    def simpler(cls, *args: Expr) -> Expr:
        a, b = args if args[0].is_Number else args[::-1]
        return a + Softplus(b - a) if a.is_Number else None

    @classmethod
    def range(cls, a: Interval, b: Interval) -> Interval:
        ends = np.logaddexp(a.lower, b.lower), np.logaddexp(a.upper, b.upper)
        return Interval.rounded(ends[0] - LIBRARY, ends[1] + LIBRARY, LIBRARY)

    def fdiff(self, argindex: int = 1) -> Expr:
        return Sigmoid(self.args[argindex - 1] - self.args[2 - argindex])


class Softplus(Primitive):
    always_positive = True

    @staticmethod
    def value(x: Vector) -> Vector:
        return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))

    def slope(self, x: Expr) -> Expr:
        return Sigmoid(x)


class Sigmoid(Primitive):
    value = special.expit
    always_positive = True

    def logarithm(self) -> Expr:
        return -Softplus(-self.args[0])

    def slope(self, x: Expr) -> Expr:
        return self * Sigmoid(-x)


def _may_expand(x: Expr, p: Expr) -> bool:
    """SymPy writes (c·y)ᵖ as cᵖ·yᵖ, and those two may leave floating point where it does not."""
    coefficient = x.as_coeff_Mul()[0]
    return bool(abs(p * (math.log10(abs(coefficient.p)) - math.log10(coefficient.q))) < 100)


class Power(Primitive):
    """xᵖ for x ≥ 0, where p is a number but no integer."""

    value = np.power

    @classmethod
    def simpler(cls, x: Expr, p: Expr) -> Expr:
        if isinstance(x, Exp | AbsPower) or (p.is_Integer and _may_expand(x, p)):
            return x**p
        if isinstance(x, Sigmoid) or (x.is_Mul and positive(x)):
            return Exp(p * Log(x))
        if p.is_Integer:
            return AbsPower(x, p) if p.is_even else SignedPower(x, p)
        return AbsPower(x.base, x.exp * p) if x.is_Pow and x.exp.is_even else None

    @classmethod
    def range(cls, x: Interval, p: float) -> Interval:
        ends = (x.rising if p > 0 else x.falling)(lambda end: end**p)
        return ends.unknown_where(x.lower < 0)

    def logarithm(self) -> Expr:
        return self.args[1] * Log(self.args[0])

    def slope(self, x: Expr, p: Expr) -> Expr:
        return p * Power(x, p - 1)


class AbsPower(Primitive):
    """|x|ᵖ."""

    @staticmethod
    def value(x: Vector, p: float) -> Vector:
        return np.abs(x) ** p

    @classmethod
    def simpler(cls, x: Expr, p: Expr) -> Expr:
        if positive(x):
            return Power(x, p)
        return x**p if p.is_even and _may_expand(x, p) else None

    @classmethod
    def range(cls, x: Interval, p: float) -> Interval:
        return Power.range(abs(x), p)

    def slope(self, x: Expr, p: Expr) -> Expr:
        return p * SignedPower(x, p - 1)

    def _eval_power(self, exponent: Expr) -> Expr:
        return AbsPower(self.args[0], self.args[1] * exponent)


class SignedPower(Primitive):
    """sign(x) · |x|ᵖ."""

    @staticmethod
    def value(x: Vector, p: float) -> Vector:
        return np.sign(x) * np.abs(x) ** p

    @classmethod
    def range(cls, x: Interval, p: float) -> Interval:
        ends = (x.rising if p >= 0 else x.falling)(lambda end: cls.value(end, p))
        return ends if p >= 0 else ends.unknown_where(x.holds_zero)

    def slope(self, x: Expr, p: Expr) -> Expr:
        return p * AbsPower(x, p - 1) if p else Kink(x)


class Kink(Primitive):
    """The derivative of sign(x): a point mass, which no finite interval holds."""

    value = staticmethod(np.zeros_like)

    @classmethod
    def range(cls, x: Interval) -> Interval:
        zero = np.zeros_like(x.lower)
        return Interval(zero, zero).unknown_where(x.holds_zero)
