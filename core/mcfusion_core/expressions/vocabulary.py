"""The functions that users may call, in a log density and in a regression formula alike."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.special
import sympy

from mcfusion_core.expressions.functions import (
    AbsPower,
    Exp,
    Expr,
    Log,
    LogAddExp,
    Power,
    Sigmoid,
    Softplus,
    number,
)
from mcfusion_core.expressions.special import Atan, Cos, LogGamma, LogNormalCdf, NormalCdf, Sin
from mcfusion_core.limits import MAX_EXPONENT
from mcfusion_core.numerics.arrays import Vector

_ROOT_TWO = number(math.sqrt(2))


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
    "erf": NamedFunction(scipy.special.erf, lambda x: 2 * NormalCdf(_ROOT_TWO * x) - 1),
    "erfc": NamedFunction(scipy.special.erfc, lambda x: 2 * NormalCdf(-_ROOT_TWO * x)),
    "exp": NamedFunction(np.exp, Exp),
    "exp2": NamedFunction(np.exp2, lambda x: power(sympy.Integer(2), x)),
    "expm1": NamedFunction(np.expm1, lambda x: Exp(x) - 1),
    "floor": NamedFunction(np.floor, None),
    "lgamma": NamedFunction(LogGamma.value, LogGamma),
    "log": NamedFunction(np.log, Log),
    "log10": NamedFunction(np.log10, lambda x: Log(x) / Log(10)),
    "log1p": NamedFunction(np.log1p, lambda x: Log(1 + x)),
    "log2": NamedFunction(np.log2, lambda x: Log(x) / Log(2)),
    "log_ndtr": NamedFunction(scipy.special.log_ndtr, LogNormalCdf),
    "logaddexp": NamedFunction(np.logaddexp, LogAddExp, arity=2),
    "logit": NamedFunction(scipy.special.logit, lambda x: Log(x) - Log(1 - x)),
    "max": NamedFunction(np.maximum, lambda a, b: (a + b + _abs(a - b)) / 2, arity=2),
    "min": NamedFunction(np.minimum, lambda a, b: (a + b - _abs(a - b)) / 2, arity=2),
    "ndtr": NamedFunction(scipy.special.ndtr, NormalCdf),
    "pow": NamedFunction(np.power, power, arity=2),
    "sigmoid": NamedFunction(scipy.special.expit, Sigmoid),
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
