"""Stan's distributions as expressions: normalised, and with their arguments in Stan's order.

An argument's name says what it must be. See `DEMANDS`.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import sympy

from mcfusion_core.expressions.functions import AbsPower, Exp, Expr, Log, Sigmoid, Softplus, number
from mcfusion_core.expressions.likelihood.special import (
    LogBeta,
    LogBetaCdf,
    LogGammaCdf,
    LogGammaSurvival,
    LogInverseCloglog,
    LogSymmetricCdf,
    XLogY,
)
from mcfusion_core.expressions.vocabulary import LogGamma, LogNormalCdf, NormalCdf
from mcfusion_core.numerics.arrays import Mask

Formula = Callable[..., Expr]
Demand = tuple[str, Callable[..., Mask]]
"""In words, and as a test."""

_HALF, _ONE, _ZERO = sympy.S.Half, sympy.S.One, sympy.S.Zero
_LOG_TWO, _LOG_ROOT_TWO_PI = number(math.log(2)), number(math.log(2 * math.pi) / 2)

POSITIVE: Demand = "above 0", lambda x: x > 0
NOT_NEGATIVE: Demand = "0 or more", lambda x: x >= 0
COUNT: Demand = "a whole number, 0 or more", lambda x: (x >= 0) & (x == np.floor(x))
PROBABILITY: Demand = "from 0 to 1", lambda x: (x >= 0) & (x <= 1)
DEMANDS: dict[str, Demand] = {
    **dict.fromkeys(["sigma", "phi", "nu", "shape", "rate", "scale", "alpha", "beta"], POSITIVE),
    "mean": NOT_NEGATIVE,
    "probability": PROBABILITY,
    "trials": COUNT,
}
SPREADS = ("sigma", "phi", "nu")
"""Arguments that say how outcomes vary about their centre."""


@dataclass(frozen=True)
class Distribution:
    """Each formula takes the outcome, and then the arguments."""

    log_density: Formula
    log_cdf: Formula | None = None
    log_survival: Formula | None = None
    ends: Callable[..., tuple[Expr | None, Expr | None]] = lambda *arguments: (None, None)
    """The least and the greatest outcome, given the arguments."""
    open_ends: bool = False
    """The density at those is 0 or infinite."""
    discrete: bool = False

    @property
    def arguments(self) -> list[str]:
        return list(inspect.signature(self.log_density).parameters)[1:]


def complement(probability: Expr) -> Expr:
    """1 − p, with all its digits where p has a symmetric form."""
    if isinstance(probability, Sigmoid | NormalCdf):
        return probability.func(-probability.args[0])
    return 1 - probability


def log_choose(n: Expr, k: Expr) -> Expr:
    return -Log(n + 1) - LogBeta(n - k + 1, k + 1)


def log_one_minus_exp(x: Expr) -> Expr:
    return LogInverseCloglog(Log(-x))


def _log_multisets(size: Expr, count: Expr) -> Expr:
    """log Γ(size + count) − log Γ(size) − log count!, without cancelling for a large size."""
    return -LogBeta(size, count + 1) - Log(size + count)


def _located(density: Formula, cdf: Formula, survival: Formula | None = None) -> Distribution:
    """From the standard law, which is symmetric unless it has a `survival` of its own."""
    upper = survival or (lambda z: cdf(-z))
    return Distribution(
        lambda y, mu, sigma: density((y - mu) / sigma) - Log(sigma),
        lambda y, mu, sigma: cdf((y - mu) / sigma),
        lambda y, mu, sigma: upper((y - mu) / sigma),
    )


def _like(base: Distribution, convert: Formula) -> Distribution:
    """`base` with other arguments, which `convert` names and turns into the base's."""

    def converted(formula: Formula | None) -> Formula | None:
        return formula and (lambda *args: formula(*convert(*args)))

    def log_density(*args: Expr) -> Expr:
        return base.log_density(*convert(*args))

    log_density.__signature__ = inspect.signature(convert)  # type: ignore[attr-defined]
    return replace(
        base,
        log_density=log_density,
        log_cdf=converted(base.log_cdf),
        log_survival=converted(base.log_survival),
        ends=lambda *args: base.ends(*convert(_ONE, *args)[1:]),
    )


def _of_logarithm(base: Distribution) -> Distribution:
    """Of an outcome whose log has the base's location and scale."""
    return replace(
        _like(base, lambda y, mu, sigma: (Log(y), mu, sigma)),
        log_density=lambda y, mu, sigma: base.log_density(Log(y), mu, sigma) - Log(y),
        ends=_from_zero,
        open_ends=True,
    )


def _from_zero(*arguments: Expr) -> tuple[Expr, None]:
    return _ZERO, None


def _t_density(z: Expr, nu: Expr) -> Expr:
    return -LogBeta(nu / 2, _HALF) - Log(nu) / 2 - (nu + 1) / 2 * Softplus(Log(z**2 / nu))


def _t_cdf(z: Expr, nu: Expr) -> Expr:
    return LogSymmetricCdf(z, LogBetaCdf(nu / 2, _HALF, nu / (nu + z**2), z**2 / (nu + z**2)))


def _negative_binomial(y: Expr, mean: Expr, phi: Expr) -> Expr:
    log_odds = Log(mean) - Log(phi)
    return _log_multisets(phi, y) + XLogY(y, mean) - y * Log(phi) - (y + phi) * Softplus(log_odds)


def _binomial(y: Expr, trials: Expr, probability: Expr) -> Expr:
    return (
        log_choose(trials, y) + XLogY(y, probability) + XLogY(trials - y, complement(probability))
    )


def _beta_binomial(y: Expr, trials: Expr, alpha: Expr, beta: Expr) -> Expr:
    either = _log_multisets(alpha, y) + _log_multisets(beta, trials - y)
    return either - _log_multisets(alpha + beta, trials)


def _by_shape_and_scale(base: Distribution) -> Distribution:
    return _like(_of_logarithm(base), lambda y, shape, scale: (y, Log(scale), 1 / shape))


_NORMAL = _located(lambda z: -(z**2) / 2 - _LOG_ROOT_TWO_PI, LogNormalCdf)
_LOGISTIC = _located(lambda z: -z - 2 * Softplus(-z), lambda z: -Softplus(-z))
_GUMBEL = _located(lambda z: -z - Exp(-z), lambda z: -Exp(-z), lambda z: LogInverseCloglog(-z))
_LEAST_GUMBEL = _located(lambda z: z - Exp(z), LogInverseCloglog, lambda z: -Exp(z))
_STUDENT_T = Distribution(
    lambda y, nu, mu, sigma: _t_density((y - mu) / sigma, nu) - Log(sigma),
    lambda y, nu, mu, sigma: _t_cdf((y - mu) / sigma, nu),
    lambda y, nu, mu, sigma: _t_cdf((mu - y) / sigma, nu),
)
_GAMMA = Distribution(
    lambda y, shape, rate: shape * Log(rate) - LogGamma(shape) + (shape - 1) * Log(y) - rate * y,
    lambda y, shape, rate: LogGammaCdf(shape, rate * y),
    lambda y, shape, rate: LogGammaSurvival(shape, rate * y),
    _from_zero,
    open_ends=True,
)
_BETA = Distribution(
    lambda y, alpha, beta: (alpha - 1) * Log(y) + (beta - 1) * Log(1 - y) - LogBeta(alpha, beta),
    lambda y, alpha, beta: LogBetaCdf(alpha, beta, y, 1 - y),
    lambda y, alpha, beta: LogBetaCdf(beta, alpha, 1 - y, y),
    lambda alpha, beta: (_ZERO, _ONE),
    open_ends=True,
)
_POISSON = Distribution(
    lambda y, mean: XLogY(y, mean) - mean - LogGamma(y + 1),
    lambda y, mean: LogGammaSurvival(y + 1, mean),
    lambda y, mean: LogGammaCdf(y + 1, mean),
    discrete=True,
)
_NEGATIVE_BINOMIAL = Distribution(
    _negative_binomial,
    lambda y, mean, phi: LogBetaCdf(phi, y + 1, phi / (phi + mean), mean / (phi + mean)),
    lambda y, mean, phi: LogBetaCdf(y + 1, phi, mean / (phi + mean), phi / (phi + mean)),
    discrete=True,
)
_BINOMIAL = Distribution(
    _binomial,
    lambda y, n, p: LogBetaCdf(n - y, y + 1, complement(p), p),
    lambda y, n, p: LogBetaCdf(y + 1, n - y, p, complement(p)),
    lambda n, p: (None, n),
    discrete=True,
)

DISTRIBUTIONS = {
    "normal": _NORMAL,
    "std_normal": _like(_NORMAL, lambda y: (y, _ZERO, _ONE)),
    "student_t": _STUDENT_T,
    "cauchy": _like(_STUDENT_T, lambda y, mu, sigma: (y, _ONE, mu, sigma)),
    "logistic": _LOGISTIC,
    "double_exponential": _located(
        lambda z: -AbsPower(z, 1) - _LOG_TWO, lambda z: LogSymmetricCdf(z, -AbsPower(z, 1))
    ),
    "gumbel": _GUMBEL,
    "lognormal": _of_logarithm(_NORMAL),
    "loglogistic": _like(_by_shape_and_scale(_LOGISTIC), lambda y, scale, shape: (y, shape, scale)),
    "weibull": _by_shape_and_scale(_LEAST_GUMBEL),
    "frechet": _by_shape_and_scale(_GUMBEL),
    "exponential": Distribution(
        lambda y, rate: Log(rate) - rate * y,
        lambda y, rate: LogInverseCloglog(Log(rate) + Log(y)),
        lambda y, rate: -rate * y,
        _from_zero,
    ),
    "gamma": _GAMMA,
    "chi_square": _like(_GAMMA, lambda y, nu: (y, nu / 2, _HALF)),
    "inv_gamma": Distribution(
        lambda y, shape, scale: _GAMMA.log_density(1 / y, shape, scale) - 2 * Log(y),
        lambda y, shape, scale: LogGammaSurvival(shape, scale / y),
        lambda y, shape, scale: LogGammaCdf(shape, scale / y),
        _from_zero,
        open_ends=True,
    ),
    "pareto": Distribution(
        lambda y, scale, shape: Log(shape) - Log(y) - shape * Log(y / scale),
        lambda y, scale, shape: LogInverseCloglog(Log(shape) + Log(Log(y / scale))),
        lambda y, scale, shape: -shape * Log(y / scale),
        lambda scale, shape: (scale, None),
    ),
    "beta": _BETA,
    "beta_proportion": _like(
        _BETA, lambda y, probability, phi: (y, probability * phi, complement(probability) * phi)
    ),
    "uniform": Distribution(
        lambda y, lower, upper: -Log(upper - lower),
        lambda y, lower, upper: Log(y - lower) - Log(upper - lower),
        lambda y, lower, upper: Log(upper - y) - Log(upper - lower),
        lambda lower, upper: (lower, upper),
    ),
    "bernoulli": _like(_BINOMIAL, lambda y, probability: (y, _ONE, probability)),
    "bernoulli_logit": replace(
        _like(_BINOMIAL, lambda y, logit: (y, _ONE, Sigmoid(logit))),
        log_density=lambda y, logit: -Softplus((1 - 2 * y) * logit),
    ),
    "binomial": _BINOMIAL,
    "binomial_logit": _like(_BINOMIAL, lambda y, trials, logit: (y, trials, Sigmoid(logit))),
    "beta_binomial": Distribution(_beta_binomial, ends=lambda n, a, b: (None, n), discrete=True),
    "poisson": _POISSON,
    "poisson_log": _like(_POISSON, lambda y, log_mean: (y, Exp(log_mean))),
    "neg_binomial": _like(_NEGATIVE_BINOMIAL, lambda y, alpha, beta: (y, alpha / beta, alpha)),
    "neg_binomial_2": _NEGATIVE_BINOMIAL,
    "neg_binomial_2_log": _like(
        _NEGATIVE_BINOMIAL, lambda y, log_mean, phi: (y, Exp(log_mean), phi)
    ),
}
