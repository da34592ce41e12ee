"""The functions that users may call, in a log density and in a regression formula alike.

The trigonometric, normal and gamma primitives are here too, since no rule of algebra needs them.
"""

# mypy: disable-error-code="misc, override"
from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy
from scipy import special

from mcfusion_core.expressions.functions import (
    AbsPower,
    Exp,
    Expr,
    Log,
    LogAddExp,
    Power,
    Primitive,
    Sigmoid,
    Softplus,
    number,
)
from mcfusion_core.limits import MAX_EXPONENT
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.intervals import LIBRARY, Interval

_ROOT_TWO = number(math.sqrt(2))
# The normal's tail functions lose digits in proportion to x².
_TAIL_SLACK = 1e-10


class Cos(Primitive):
    value = np.cos

    @classmethod
    def range(cls, x: Interval) -> Interval:
        turns = x * (0.5 / math.pi) + Interval(np.array(-LIBRARY), np.array(LIBRARY))
        a, b = np.cos(x.lower), np.cos(x.upper)
        trough = np.floor(turns.upper - 0.5) >= turns.lower - 0.5
        crest = np.floor(turns.upper) >= turns.lower
        lower, upper = np.minimum(a, b) - LIBRARY, np.maximum(a, b) + LIBRARY
        return Interval(np.where(trough, -1.0, lower), np.where(crest, 1.0, upper))

    def slope(self, x: Expr) -> Expr:
        return -Sin(x)


class Sin(Primitive):
    value = np.sin

    @classmethod
    def range(cls, x: Interval) -> Interval:
        return Cos.range(x - Interval.around(np.array([math.pi / 2]), LIBRARY))

    def slope(self, x: Expr) -> Expr:
        return Cos(x)


class Atan(Primitive):
    value = np.arctan

    def slope(self, x: Expr) -> Expr:
        return 1 / (1 + x**2)


class NormalCdf(Primitive):
    value = special.ndtr
    always_positive = True
    slack = _TAIL_SLACK

    def logarithm(self) -> Expr:
        return LogNormalCdf(self.args[0])

    def slope(self, x: Expr) -> Expr:
        return number((2 * math.pi) ** -0.5) * Exp(-(x**2) / 2)


class LogNormalCdf(Primitive):
    value = special.log_ndtr
    slack = _TAIL_SLACK

    def slope(self, x: Expr) -> Expr:
        return Mills(x)


class Mills(Primitive):
    """The normal density over its distribution function."""

    @staticmethod
    def value(x: Vector) -> Vector:
        ratio: Vector = math.sqrt(2 / math.pi) / special.erfcx(-x / math.sqrt(2))
        return ratio

    @classmethod
    def range(cls, x: Interval) -> Interval:
        return x.falling(cls.value, _TAIL_SLACK)

    def slope(self, x: Expr) -> Expr:
        return MillsSlope(x)


class MillsSlope(Primitive):
    """Rises from −1 to 0."""

    slack = _TAIL_SLACK

    @staticmethod
    def value(x: Vector) -> Vector:
        near = np.clip(x, -60.0, 60.0)
        ratio, t = Mills.value(near), 1 / x**2
        # On the far left ratio + x cancels, and the asymptotic series is good to 1e-11.
        return np.where(x < -60, t * (1 - t * (6 - 50 * t)) - 1, -ratio * (ratio + near))


class LogGamma(Primitive):
    """For x > 0, where it is convex."""

    _LEAST_AT, _LEAST = 1.4616321449683623, -0.1214862905358497

    @staticmethod
    def value(x: Vector) -> Vector:
        values = np.where(x >= 0, special.gammaln(x), math.nan)
        if (huge := np.asarray(x > 1e300)).any():
            # SciPy overflows in silence, and the NaN that follows would pass for a domain error.
            far = np.asarray(x)[huge]
            values[huge] = far * (np.log(far) - 1)
        return values

    @classmethod
    def range(cls, x: Interval) -> Interval:
        a, b = cls.value(x.lower), cls.value(x.upper)
        lower = np.where((x - cls._LEAST_AT).holds_zero, cls._LEAST, np.minimum(a, b))
        return Interval.rounded(lower - LIBRARY, np.maximum(a, b) + LIBRARY, LIBRARY)

    def slope(self, x: Expr) -> Expr:
        return Digamma(x)


class Digamma(Primitive):
    value = special.digamma

    @classmethod
    def range(cls, x: Interval) -> Interval:
        ends = x.rising(cls.value).unknown_where(x.lower <= 0)
        return Interval(ends.lower - LIBRARY, ends.upper + LIBRARY)

    def slope(self, x: Expr) -> Expr:
        return Trigamma(x)


class Trigamma(Primitive):
    @staticmethod
    def value(x: Vector) -> Vector:
        return np.where(x > 0, special.zeta(2, np.abs(x)), math.nan)

    @classmethod
    def range(cls, x: Interval) -> Interval:
        return x.falling(cls.value).unknown_where(x.lower <= 0)


@dataclass(frozen=True)
class NamedFunction:
    on_arrays: Callable[..., Vector]
    """For a formula, which needs only its values on the columns of a table."""
    symbolic: Callable[..., Expr] | None
    """For a log density: in primitives, which bring derivatives and bounds. None if it jumps."""
    arity: int = 1


def power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.is_Number:
        return Exp(exponent * Log(base))
    if abs(exponent) > MAX_EXPONENT:
        raise ArithmeticError(f"the exponent {float(exponent):g} is over {MAX_EXPONENT:,} in size")
    if base.is_Number and exponent.is_Integer and (base or exponent >= 0):
        return base**exponent if abs(exponent) <= 8 else Power(base, exponent)
    return Power(base, exponent)


def _abs(x: Expr) -> Expr:
    return AbsPower(x, 1)


FUNCTIONS = {
    "abs": NamedFunction(np.abs, _abs),
    "atan": NamedFunction(np.arctan, Atan),
    "ceil": NamedFunction(np.ceil, None),
    "cos": NamedFunction(np.cos, Cos),
    "cosh": NamedFunction(np.cosh, lambda x: (Exp(x) + Exp(-x)) / 2),
    "erf": NamedFunction(special.erf, lambda x: 2 * NormalCdf(_ROOT_TWO * x) - 1),
    "erfc": NamedFunction(special.erfc, lambda x: 2 * NormalCdf(-_ROOT_TWO * x)),
    "exp": NamedFunction(np.exp, Exp),
    "exp2": NamedFunction(np.exp2, lambda x: power(sympy.Integer(2), x)),
    "expm1": NamedFunction(np.expm1, lambda x: Exp(x) - 1),
    "floor": NamedFunction(np.floor, None),
    "lgamma": NamedFunction(LogGamma.value, LogGamma),
    "log": NamedFunction(np.log, Log),
    "log10": NamedFunction(np.log10, lambda x: Log(x) / Log(10)),
    "log1p": NamedFunction(np.log1p, lambda x: Log(1 + x)),
    "log2": NamedFunction(np.log2, lambda x: Log(x) / Log(2)),
    "log_ndtr": NamedFunction(special.log_ndtr, LogNormalCdf),
    "logaddexp": NamedFunction(np.logaddexp, LogAddExp, arity=2),
    "logit": NamedFunction(special.logit, lambda x: Log(x) - Log(1 - x)),
    "max": NamedFunction(np.maximum, lambda a, b: (a + b + _abs(a - b)) / 2, arity=2),
    "min": NamedFunction(np.minimum, lambda a, b: (a + b - _abs(a - b)) / 2, arity=2),
    "ndtr": NamedFunction(special.ndtr, NormalCdf),
    "pow": NamedFunction(np.power, power, arity=2),
    "sigmoid": NamedFunction(special.expit, Sigmoid),
    "sign": NamedFunction(np.sign, None),
    "sin": NamedFunction(np.sin, Sin),
    "sinh": NamedFunction(np.sinh, lambda x: (Exp(x) - Exp(-x)) / 2),
    "softplus": NamedFunction(Softplus.value, Softplus),
    "sqrt": NamedFunction(np.sqrt, lambda x: Power(x, sympy.S.Half)),
    "square": NamedFunction(np.square, lambda x: x**2),
    "tan": NamedFunction(np.tan, lambda x: Sin(x) / Cos(x)),
    "tanh": NamedFunction(np.tanh, lambda x: Sigmoid(2 * x) - Sigmoid(-2 * x)),
}
# NumPy's and SciPy's spellings.
ALIASES = {
    "arctan": "atan",
    "expit": "sigmoid",
    "gammaln": "lgamma",
    "maximum": "max",
    "minimum": "min",
    "power": "pow",
}
FUNCTIONS |= {alias: FUNCTIONS[name] for alias, name in ALIASES.items()}
