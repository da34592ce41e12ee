"""Stan's functions against SciPy's, and against mpmath where SciPy's underflow."""

import mpmath
import numpy as np
import pytest
from scipy import special, stats

from mcfusion_core.expressions.functions import symbol
from mcfusion_core.expressions.likelihood.distributions import DISTRIBUTIONS
from mcfusion_core.expressions.likelihood.language import parse_likelihood
from mcfusion_core.expressions.program import Program, derivative

expit = special.expit
# The arguments, in Stan's order, and the same law in SciPy.
LAWS = {
    "normal": ((1.5, 0.7), stats.norm(1.5, 0.7)),
    "std_normal": ((), stats.norm()),
    "student_t": ((4.5, 1.5, 0.7), stats.t(4.5, 1.5, 0.7)),
    "cauchy": ((1.5, 0.7), stats.cauchy(1.5, 0.7)),
    "logistic": ((1.5, 0.7), stats.logistic(1.5, 0.7)),
    "double_exponential": ((1.5, 0.7), stats.laplace(1.5, 0.7)),
    "gumbel": ((1.5, 0.7), stats.gumbel_r(1.5, 0.7)),
    "lognormal": ((1.5, 0.7), stats.lognorm(0.7, scale=np.exp(1.5))),
    "loglogistic": ((1.5, 2.7), stats.fisk(2.7, scale=1.5)),
    "weibull": ((1.5, 0.7), stats.weibull_min(1.5, scale=0.7)),
    "frechet": ((1.5, 0.7), stats.invweibull(1.5, scale=0.7)),
    "exponential": ((0.7,), stats.expon(scale=1 / 0.7)),
    "gamma": ((2.5, 0.7), stats.gamma(2.5, scale=1 / 0.7)),
    "chi_square": ((3.5,), stats.chi2(3.5)),
    "inv_gamma": ((2.5, 0.7), stats.invgamma(2.5, scale=0.7)),
    "pareto": ((1.5, 2.7), stats.pareto(2.7, scale=1.5)),
    "beta": ((2.5, 3.7), stats.beta(2.5, 3.7)),
    "beta_proportion": ((0.3, 9.0), stats.beta(2.7, 6.3)),
    "uniform": ((-1.5, 0.7), stats.uniform(-1.5, 2.2)),
    "bernoulli": ((0.3,), stats.bernoulli(0.3)),
    "bernoulli_logit": ((-0.8,), stats.bernoulli(expit(-0.8))),
    "binomial": ((12, 0.3), stats.binom(12, 0.3)),
    "binomial_logit": ((12, -0.8), stats.binom(12, expit(-0.8))),
    "beta_binomial": ((12, 2.5, 0.7), stats.betabinom(12, 2.5, 0.7)),
    "poisson": ((30.5,), stats.poisson(30.5)),
    "poisson_log": ((1.5,), stats.poisson(np.exp(1.5))),
    "neg_binomial": ((2.5, 0.7), stats.nbinom(2.5, 0.7 / 1.7)),
    "neg_binomial_2": ((6.5, 2.5), stats.nbinom(2.5, 2.5 / 9)),
    "neg_binomial_2_log": ((1.5, 2.5), stats.nbinom(2.5, 2.5 / (2.5 + np.exp(1.5)))),
}


def evaluated(text, slope_in=None, **values):
    """`y` and `trials` are columns, and the other names parameters."""
    parameters = ["zero", *(name for name in values if name not in ("y", "trials"))]
    expression = parse_likelihood(f"zero + {text}", {}, parameters, "entry").expression
    if slope_in:
        expression = derivative(expression, symbol(slope_in))
    inputs = [np.atleast_1d(np.asarray(x, dtype=float)) for x in (0, *values.values())]
    with np.errstate(all="ignore"):
        return Program([expression], ["zero", *values])(inputs)[0]


@pytest.mark.parametrize("family", DISTRIBUTIONS)
def test_each_distribution_agrees_with_scipy(family):
    (arguments, law), ours = LAWS[family], DISTRIBUTIONS[family]
    tails = np.array([1e-7 if family in ("pareto", "uniform") else 1e-12, 1e-4, 0.05, 0.4])
    y = np.concatenate([law.ppf(tails), law.isf(tails)])
    values = dict(zip(ours.arguments, arguments, strict=True)) | {"y": y}
    call = f"({', '.join(['y', *ours.arguments])})"
    density = f"{family}_{'lpmf' if ours.discrete else 'lpdf'}{call}"
    truth = law.logpmf(y) if ours.discrete else law.logpdf(y)
    np.testing.assert_allclose(evaluated(density, **values), truth, rtol=1e-9)
    if ours.log_cdf:
        # SciPy's log-logistic takes its upper tail from its lower one.
        loose = 1e-4 if family == "loglogistic" else 1e-8
        for kind, truth in (("lcdf", law.logcdf(y)), ("lccdf", law.logsf(y))):
            found = evaluated(f"{family}_{kind}{call}", **values)
            np.testing.assert_allclose(found, truth, rtol=loose, atol=1e-14)
    values["y"] = y[[2, 3, 6]]
    for name in set(ours.arguments) - {"trials"}:
        above, below = (
            evaluated(density, **values | {name: values[name] + h}) for h in (1e-6, -1e-6)
        )
        slopes = evaluated(density, name, **values)
        np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-5, atol=1e-7)


def lower_gamma(a, x):
    return mpmath.gammainc(a, 0, x, regularized=True)


def upper_gamma(a, x):
    return mpmath.gammainc(a, x, mpmath.inf, regularized=True)


def beta_cdf(a, b, x):
    return mpmath.betainc(a, b, 0, x, regularized=True)


@pytest.mark.parametrize(
    ("text", "y", "probability"),
    [
        ("normal_lccdf(y | 0, 1)", 100, lambda: mpmath.ncdf(-100)),
        ("gamma_lcdf(y, 400, 1)", 20, lambda: lower_gamma(400, 20)),
        ("gamma_lccdf(y, 2.5, 1)", 900, lambda: upper_gamma(2.5, 900)),
        ("poisson_lcdf(y, 8000)", 5000, lambda: upper_gamma(5001, 8000)),
        ("poisson_lccdf(y, 5000)", 8000, lambda: lower_gamma(8001, 5000)),
        ("binomial_lccdf(y, 3000, 0.125)", 1500, lambda: beta_cdf(1501, 1500, 0.125)),
        ("neg_binomial_2_lccdf(y, 3, 3)", 2000, lambda: beta_cdf(2001, 3, 0.5)),
        ("student_t_lcdf(y, 300, 0, 1)", -900, lambda: beta_cdf(150, 0.5, 1 / 2701) / 2),
        ("weibull_lcdf(y, 50, 1)", 1e-10, lambda: mpmath.mpf("1e-500")),
        ("gumbel_lccdf(y, 0, 1)", 900, lambda: mpmath.exp(-900)),
        ("double_exponential_lccdf(y, 0, 1)", 900, lambda: mpmath.exp(-900) / 2),
        ("binomial_logit_lpmf(y, 2, 900 * y)", 1, lambda: 2 * mpmath.exp(-900)),
        ("neg_binomial_2_lpmf(y, 2, 1e18)", 3, lambda: stats.poisson.pmf(3, 2)),
        ("beta_binomial_lpmf(y, 5, 1e18, 3e18)", 2, lambda: stats.binom.pmf(2, 5, 0.25)),
        ("student_t_lpdf(y, 1e18, 0, 1)", 3, lambda: mpmath.npdf(3)),
        ("student_t_lpdf(y, 1, 0, 1)", 0, lambda: 1 / mpmath.pi),
        ("poisson_lpmf(y, y)", 0, lambda: 1),
        ("weibull_lccdf(y, 2, 3)", 0, lambda: 1),
        (
            "log_diff_exp(normal_lcdf(y + 1, 0, 1), normal_lcdf(y, 0, 1))",
            20,
            lambda: mpmath.ncdf(-20) - mpmath.ncdf(-21),
        ),
        ("log_mix(0.25, y, 2 * y)", -900, lambda: mpmath.exp(-900) / 4),
        ("lchoose(y, 2) + lbeta(y, 1) + log1m(inv_logit(y - 6))", 6, lambda: 15 / 6 / 2),
    ],
)
def test_far_tails_and_limits_keep_their_digits(text, y, probability):
    assert evaluated(text, y=y)[0] == pytest.approx(float(mpmath.log(probability())), rel=1e-9)


def test_parameters_that_put_an_outcome_outside_the_support_are_impossible():
    values = {"y": [1, 3], "edge": 2}
    assert evaluated("exponential_lpdf(y - edge, 1)", **values).tolist() == [-np.inf, -1]
    assert evaluated("exponential_lccdf(y - edge, 1)", **values).tolist() == [0, -1]
    assert evaluated("uniform_lcdf(y, 0, edge)", **values).tolist() == [np.log(0.5), 0]
