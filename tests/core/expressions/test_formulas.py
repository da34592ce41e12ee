"""The `density` and `distribution` kinds, the top-level prior, and their bad input."""

import numpy as np
import pytest
from scipy import stats

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.expressions.expression import Symbolic
from support.harness import (
    assert_follows,
    assert_moments,
    assert_rate,
    density,
    distribution,
    fuse,
    quadrature_cdf,
)


def test_a_far_narrow_mode_is_found():
    draws = fuse(density("log(exp(-x^2/2) + 100*exp(-((x - 5000)/0.01)^2/2))")).draws["x"]
    assert_rate((draws > 100).sum(), len(draws), 0.5)
    assert_follows(draws[draws > 100], stats.norm(5000, 0.01).cdf)


def test_auto_is_exact_for_a_kink_and_says_why():
    summary, draws = fuse(distribution("laplace", loc=1), distribution("norm"))
    assert (summary.method, summary.guarantee) == ("envelope", "exact")
    assert "exact" in summary.reason
    assert_follows(draws["x"], quadrature_cdf(lambda x: -abs(x - 1) - x**2 / 2, -9, 9))


def test_parameters_are_matched_by_name_and_a_factor_may_be_flat_in_some():
    summary, draws = fuse(density("-(b - a)^2/2"), distribution("norm", loc=3) | {"parameter": "a"})
    assert_follows(draws["a"], stats.norm(3).cdf)
    assert_follows(draws["b"], stats.norm(3, 2**0.5).cdf)
    assert any("flat" in note for note in summary.notes)


def test_supports_intersect():
    entries = distribution("norm"), distribution("uniform", loc=0.5, scale=9)
    draws = fuse(*entries, parameters={"x": {"upper": 2}}, method="bm").draws["x"]
    assert_follows(draws, stats.truncnorm(0.5, 2).cdf)


@pytest.mark.parametrize(
    ("text", "bounds", "cdf"),
    [
        ("-0.9*log(1 - x^2)", {"lower": -1, "upper": 1}, None),
        ("2*log(1 - x^2)", {"lower": -1, "upper": 1}, stats.beta(3, 3, -1, 2).cdf),
        ("log(x^3 * (1-x))", {"lower": 0, "upper": 1}, stats.beta(4, 2).cdf),
        ("2*log(5 - x) + x", {"upper": 5}, lambda x: stats.gamma(3).sf(5 - x)),
        ("log(e^(-x^2/2) / sqrt(2*pi))", {}, stats.norm.cdf),
    ],
)
def test_typed_densities_with_bounds(text, bounds, cdf):
    draws = fuse(density(text), parameters={"x": bounds}).draws["x"]
    if cdf:
        assert_follows(draws, cdf)
    else:
        assert_moments(draws, 0, stats.beta(0.1, 0.1, -1, 2).std())


def test_a_power_is_a_weight_in_a_logarithmic_pool():
    entries = [distribution("norm", loc=m) | {"power": w} for m, w in ((0, 0.25), (4, 0.75))]
    assert_follows(fuse(*entries, method="bm").draws["x"], stats.norm(3).cdf)


def test_a_mixture_has_its_weights():
    parts = [{"family": "gamma", "args": {"a": 2}}, {"family": "lognorm", "args": {"s": 0.2}}]
    draws = fuse(distribution("mixture", weights=[1, 3], components=parts)).draws["x"]
    assert_follows(draws, lambda x: (stats.gamma.cdf(x, 2) + 3 * stats.lognorm.cdf(x, 0.2)) / 4)


def test_multivariate_t_with_bm():
    entry = distribution("multivariate_t", loc=[1, 2], shape=[[2, 1], [1, 1]], df=3, copies=2)
    draws = fuse(entry, method="bm", draws=3_000).draws
    assert_follows(draws["x1"], stats.t(8, 1, (2 * 3 / 8) ** 0.5).cdf)


def test_a_family_with_no_closed_form_goes_to_smc():
    summary, draws = fuse(distribution("triang", c=0.3), distribution("uniform"))
    assert (summary.method, summary.guarantee) == ("smc", "consistent")
    truth = stats.triang(0.3)
    assert_moments(draws["x"], truth.mean(), truth.std(), summary.parameters["x"].ess)


SITE = distribution("norm", loc=1, scale=0.5**0.5, copies=2)


@pytest.mark.parametrize("method", ["auto", "bm"])
@pytest.mark.parametrize(
    ("included", "mean", "variance", "note"),
    [
        ("each", 4 / 3, 1 / 3, "divided out"),
        ("none", 4 / 5, 1 / 5, "multiplied in once"),
        (None, 1, 1 / 4, "No prior was divided out"),
    ],
)
def test_the_prior_counts_once(method, included, mean, variance, note):
    prior = included and {"log_density": "-x^2/2", "included": included}
    summary, draws = fuse(SITE, prior=prior, method=method)
    assert_follows(draws["x"], stats.norm(mean, variance**0.5).cdf)
    assert any(note in line for line in summary.notes)


def test_the_prior_on_a_parameter_is_held_only_by_those_that_have_it():
    sites = (density(f"-{text}") for text in ("(a-1)^2 - (b-1)^2 - (c-1)^2", "(a-1)^2 - (b-1)^2"))
    prior = {"log_density": "-(a^2 + b^2 + c^2)/2 - 3", "included": "each"}
    draws = fuse(*sites, density("-(a-1)^2"), prior=prior).draws
    # Under the prior N(0, 1), each site's likelihood is N(2, 1).
    for name, count in {"a": 3, "b": 2, "c": 1}.items():
        assert_follows(draws[name], stats.norm(2 * count / (count + 1), (count + 1) ** -0.5).cdf)


def test_a_prior_that_a_site_can_hold_only_in_part_is_refused():
    prior = {"log_density": "-a^2/2 - (b - a)^2/2", "included": "each"}
    with pytest.raises(InvalidInput, match="ties a to b, and density 2 has only one"):
        fuse(density("-a^2 - b^2"), density("-a^2"), prior=prior)


def test_a_bounded_prior_is_divided_out():
    sites = distribution("beta", a=9, b=5), distribution("beta", a=4, b=12)
    prior = {"log_density": "log(p) + 2*log(1-p)", "included": "each"}
    assert_follows(fuse(*sites, prior=prior, method="bm").draws["p"], stats.beta(11, 14).cdf)


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["-(theta-1)^2", "-(thetta-3)^2"], "nothing was fused"),
        (["-a^2 - mu^2", "-a^2 - Mu^2"], "one parameter in two spellings"),
        (["-(b-1)^2 - (e-2)^2", "-(b-e)^2"], "`e` was read as the mathematical constant"),
        (["-b^2 - (pi - 0.3)^2"], "`pi` was read as the mathematical constant"),
        (["-e^x + x - e ** -x - 1e-3*x^2 - log(2*pi)/2", "-x^2 - X^2"], None),
    ],
)
def test_a_likely_slip_gets_a_warning(texts, words):
    warnings = fuse(*map(density, texts), draws=100).summary.warnings
    assert [words in line for line in warnings] == [True] * bool(words)


def test_names_are_kept_as_typed():
    formula = Symbolic.parse("lambda^2 + theta[1, 2] * `origin[T.JFK]` - µ + 1e3*E", "field")
    assert formula.parameters == ("lambda", "theta[1,2]", "origin[T.JFK]", "µ", "E")


FIRST = "sub_posteriors[0]"
TEXT = f"{FIRST}.log_density"


@pytest.mark.parametrize(
    ("entries", "field", "message"),
    [
        ([density("-lg(x)")], TEXT, "unknown function 'lg'; did you mean log"),
        ([density("__import__('os').getcwd()")], TEXT, "not allowed"),
        ([density("x.__class__")], TEXT, "not allowed"),
        ([density("eval(x)")], TEXT, "unknown function"),
        ([density("-2x")], TEXT, r"product with \*"),
        ([density("log(x, 2)")], TEXT, "1 argument"),
        ([density("9^9^9^9 * x")], TEXT, "exponent"),
        ([density("1e200 * 1e200 * x")], TEXT, "out of range"),
        ([density("exp(-800) * exp(x)")], TEXT, "out of range"),
        ([density("((((x+x)^999)^999)^999)^999")], "sub_posteriors", "cannot be normalised"),
        ([density("x/0")], TEXT, "divides by zero"),
        ([density("x + log(-1)")], TEXT, "not a finite number"),
        ([density("-" * 5_000 + "x")], TEXT, "nested|too many"),
        ([density("x^2")], "sub_posteriors", "cannot be normalised"),
        ([density("x", copies=2)], "sub_posteriors", "cannot be normalised"),
        ([density("-x^3")], "sub_posteriors", "cannot be normalised"),
        ([density("-log(1 + abs(x))")], "sub_posteriors", "cannot be normalised"),
        ([density("-x^2 + exp(x - 200)")], "sub_posteriors", "cannot be normalised"),
        ([density("-(x - y)^2")], "sub_posteriors", "cannot be normalised.*x, y"),
        ([distribution("normal")], f"{FIRST}.family", "did you mean norm"),
        ([distribution("poisson", mu=1)], f"{FIRST}.family", "unknown family"),
        ([distribution("norm", sd=1)], f"{FIRST}.args.sd", "did you mean scale"),
        ([distribution("norm", scale=-1)], f"{FIRST}.args.scale", "positive"),
        ([distribution("norm", loc="1")], f"{FIRST}.args.loc", "finite number"),
        ([distribution("beta", a=1)], f"{FIRST}.args", "add b"),
        ([distribution("beta", a=-1, b=1)], f"{FIRST}.args", "does not allow"),
        (
            [distribution("multivariate_normal", cov=[[1, 2], [2, 1]])],
            f"{FIRST}.args.cov",
            "positive definite",
        ),
        (
            [distribution("norm"), density("-a^2 - b^2")],
            f"{FIRST}.parameter",
            "say which",
        ),
        (
            [distribution("uniform", loc=2), distribution("beta", a=2, b=2)],
            FIRST,
            "supports do not overlap",
        ),
    ],
)
@pytest.mark.parametrize("method", ["auto", "bm"])
def test_bad_input_names_the_field_and_the_cause(entries, field, message, method):
    with pytest.raises(InvalidInput, match=message) as caught:
        fuse(*entries, method=method)
    assert caught.value.field == field


@pytest.mark.parametrize("method", ["auto", "bm"])
def test_a_density_that_is_undefined_somewhere_asks_for_bounds(method):
    with pytest.raises(InvalidInput, match=r"^sub_posteriors.*undefined at x = -.*bounds"):
        fuse(density("log(x) - x"), method=method)


def test_a_declared_parameter_that_nothing_uses_is_an_error():
    with pytest.raises(InvalidInput, match=r"parameters\.X: no sub-posterior"):
        fuse(density("-x^2"), parameters={"X": {"lower": 0}})


def test_dividing_out_too_much_prior_is_an_error():
    prior = {"log_density": "-2*x^2", "included": "each"}
    with pytest.raises(InvalidInput, match="cannot be normalised"):
        fuse(SITE, prior=prior)


def test_draws_beyond_floating_point_are_an_error():
    with pytest.raises(FusionError, match="beyond floating point"):
        fuse(distribution("lognorm", s=500))
    assert np.isfinite(fuse(distribution("lognorm", s=50)).summary.parameters["x"].sd)


@pytest.mark.parametrize("upper", [1e3, 1e6, 1e12])
def test_a_wide_upper_bound_changes_nothing(upper):
    bounds = {"x": {"lower": 0, "upper": upper}}
    draws = fuse(density("3*x - x^4/4"), distribution("t", df=4, loc=5), parameters=bounds).draws
    cdf = quadrature_cdf(lambda x: 3 * x - x**4 / 4 + stats.t.logpdf(x, 4, 5), 0, 6)
    assert_follows(draws["x"], cdf)


def test_a_beta_whose_upper_end_is_rounded():
    args = {"a": 0.5, "b": 0.5, "loc": 1 / 3, "scale": 2 / 7}
    assert_follows(fuse(distribution("beta", **args)).draws["x"], stats.beta(**args).cdf)


@pytest.mark.parametrize(
    "bounds", [{"lower": -1e13}, {"upper": 1e20}, {"lower": -1e99, "upper": 1e99}]
)
def test_a_bound_that_would_coarsen_the_draws_is_an_error(bounds):
    with pytest.raises(InvalidInput, match=r"parameters\.x: the bound is so far"):
        fuse(distribution("norm", loc=1), parameters={"x": bounds})


@pytest.mark.parametrize("scale", [5e8, 1e-9])
@pytest.mark.parametrize(
    ("family", "args"),
    [("weibull_min", {"c": 40.5}), ("weibull_min", {"c": 40}), ("gennorm", {"beta": 40})],
)
def test_a_steep_power_in_odd_units_keeps_its_constant(family, args, scale):
    entries = (
        distribution(family, **args, scale=scale),
        distribution("norm", loc=scale, scale=scale),
    )
    summary, draws = fuse(*entries)
    assert summary.guarantee == "exact"
    frozen = getattr(stats, family)(**args)
    cdf = quadrature_cdf(lambda x: frozen.logpdf(x) - (x - 1) ** 2 / 2, -1.5, 1.5)
    assert_follows(draws["x"] / scale, cdf)


def test_a_second_mode_survives_where_the_formula_overflows_far_out():
    parts = [{"family": "norm", "args": {"loc": loc, "scale": 5e-5}} for loc in (3, 4)]
    entries = density("lgamma(x+5) - lgamma(x) - 1.2*x"), distribution("mixture", components=parts)
    draws = fuse(*entries, parameters={"x": {"lower": 0}}).draws["x"]
    odds = 8 / 3 * np.exp(-1.2)
    assert_rate((draws > 3.5).sum(), len(draws), odds / (1 + odds))


def test_a_formula_is_asked_for_bounds_however_far_away_it_is_undefined():
    with pytest.raises(InvalidInput, match="undefined at x = -"):
        fuse(density("3*log(x) - ((x - 3)/0.005)^2"))
    with pytest.raises(InvalidInput, match="undefined"):
        fuse(density("log(x) + x"), parameters={"x": {"upper": 0}})


def test_a_tail_too_heavy_for_the_envelope_goes_to_smc():
    entry = distribution("multivariate_t", loc=[0, 0, 0], df=1)
    assert fuse(entry, draws=1_000).summary.method == "smc"
