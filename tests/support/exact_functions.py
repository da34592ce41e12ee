"""The functions of the expression languages in mpmath, as an independent truth."""

import mpmath

EXACT = {
    "abs": abs,
    "arctan": mpmath.atan,
    "exp2": lambda x: 2**x,
    "expit": mpmath.sigmoid,
    "gammaln": mpmath.loggamma,
    "lgamma": mpmath.loggamma,
    "log2": lambda x: mpmath.log(x, 2),
    "log_ndtr": lambda x: mpmath.log(mpmath.ncdf(x)),
    "logaddexp": lambda a, b: mpmath.log(mpmath.exp(a) + mpmath.exp(b)),
    "logit": lambda x: mpmath.log(x / (1 - x)),
    "max": max,
    "maximum": max,
    "min": min,
    "minimum": min,
    "ndtr": mpmath.ncdf,
    "pow": pow,
    "power": pow,
    "softplus": lambda x: mpmath.log(1 + mpmath.exp(x)),
    "square": lambda x: x * x,
}
_SAME_NAME = "atan ceil cos cosh erf erfc exp expm1 floor log log10 log1p sigmoid sign sin sinh"
EXACT |= {name: getattr(mpmath, name) for name in [*_SAME_NAME.split(), "sqrt", "tan", "tanh"]}
