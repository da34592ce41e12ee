"""Default priors do not depend on where a predictor's zero lies. Stated ones do, and say so."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

import mcfusion
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.numerics.covariance import CovarianceMap
from mcfusion_core.numerics.space import Space

SHIFT = 2010


def table(shift=0):
    generator = np.random.default_rng(11)
    g, x = np.repeat(np.arange(10), 24), np.tile(np.arange(-4, 4), 30)
    arm, z = generator.integers(2, size=240), generator.normal(size=240)
    eta = generator.normal(0, 0.5, 10)[g] + generator.normal(0.1, 0.15, 10)[g] * x
    eta += 0.2 * arm * x + 0.1 * x * z + 0.03 * x**2
    latent = eta + generator.logistic(size=240)
    columns = {"g": g, "h": generator.integers(14, size=240), "x": x + shift, "z": z + shift}
    columns |= {"arm": np.array(["a", "b"])[arm], "y": eta + generator.normal(0, 0.5, 240)}
    columns |= {"k": generator.poisson(np.exp(eta)), "grade": np.digitize(latent, [-0.5, 1])}
    return pd.DataFrame(columns | {"time": generator.exponential(np.exp(-eta)), "dead": 1})


def fit(family, formula, shift=0, job=None, **keys):
    entry = {"kind": "regression", "family": family, "formula": formula, "data": table(shift)}
    job = {"sub_posteriors": [entry | keys], "draws": 1000, "seed": 2} | (job or {})
    with warnings.catch_warnings(action="ignore"):
        return mcfusion.fuse(job, local=True).document


@pytest.mark.parametrize(
    ("family", "formula", "unchanged"),
    [
        ("poisson", "k ~ x * arm", ["x", "x:arm[T.b]"]),
        ("gaussian", "y ~ x * z", ["x:z"]),
        ("poisson", "k ~ x + I(x**2)", ["I(x ** 2)"]),
        ("gaussian", "y ~ 0 + arm + x:arm", ["x:arm[a]", "x:arm[b]"]),
        ("ordinal", "grade ~ x * arm", ["x", "x:arm[T.b]"]),
        ("cox", "Surv(time, dead) ~ x * arm", ["x", "x:arm[T.b]"]),
        ("cox", "Surv(time, dead) ~ x * strata(arm)", ["x", "x:strata(arm)[T.b]"]),
        ("gaussian", "y ~ x + (x | g)", ["x", "x|g_sigma"]),
        pytest.param(
            "gaussian", "y ~ x + (x | g) + (1 | h)", ["x", "x|g_sigma"], marks=pytest.mark.slow
        ),
    ],
)
def test_shifting_a_predictor_changes_no_slope(family, formula, unchanged):
    # The square of a year is collinear with it to within floating point, and is refused.
    near, far = (fit(family, formula, shift) for shift in (0, 500 if "**" in formula else SHIFT))
    assert far.guarantee == near.guarantee
    assert far.warnings == near.warnings
    for name in unchanged:
        one, other = near.parameters[name], far.parameters[name]
        error = np.sqrt(1 / one.ess + 1 / other.ess)
        assert abs(one.mean - other.mean) < 4 * error * one.sd
        assert abs(np.log(one.sd / other.sd)) < 4 * error
    if "x|g_sigma" in unchanged:  # The intercepts' sd is still the one at x = 0.
        ratio = far.parameters["1|g_sigma"].mean / far.parameters["x|g_sigma"].mean
        assert ratio == pytest.approx(SHIFT, rel=0.01)


def codes(document):
    return {warning.rpartition("[")[2][:-1] for warning in document.warnings}


@pytest.mark.parametrize(
    ("formula", "keys"),
    [
        ("y ~ x + (1 + x || g)", {}),
        ("y ~ x + (0 + x | g)", {}),
        ("y ~ x + (x | g)", {"prior": {"group_scale": 1}}),
    ],
)
def test_a_model_or_prior_that_depends_on_a_far_zero_gets_a_warning(formula, keys):
    assert "far-zero" in codes(fit("gaussian", formula, 10, **keys))
    assert not fit("gaussian", formula, 5, **keys).warnings


def test_a_stated_prior_on_the_coefficients_gets_a_warning_only_from_further_away():
    assert "far-zero" in codes(fit("gaussian", "y ~ x", 70, prior={"sd": 2.5}))
    assert not fit("gaussian", "y ~ x", 10, prior={"sd": 2.5}).warnings


def test_a_bound_that_moves_the_default_priors_to_zero_says_so():
    def claims_the_means(document):
        return any("hold at the predictors' means" in note for note in document.notes)

    job = {"parameters": {"1|g_sigma": {"upper": 1000}}}
    bounded = fit("gaussian", "y ~ x + (x | g)", 5, job)
    assert codes(bounded) == {"far-zero"}
    assert not claims_the_means(bounded)
    assert claims_the_means(fit("gaussian", "y ~ x + (x | g)", 5))
    assert "far-zero" not in codes(fit("gaussian", "y ~ x + (center(x) | g)", 5, job))


@pytest.mark.parametrize(
    ("log_density", "found"),
    [
        ("-(x - 2)^2 / 0.02 - sigma", {"prior-conflict"}),
        ("-(x - 2)^2 / 2 - log(sigma)", set()),
        ("-(x - Intercept - 2)^2 / 2", set()),
    ],
)
def test_a_normal_top_level_prior_is_checked_for_conflict(log_density, found):
    job = {"prior": {"log_density": log_density, "included": "none"}}
    assert codes(fit("gaussian", "y ~ x", job=job)) == found


def test_a_posterior_far_out_in_a_stated_prior_gets_a_warning():
    assert codes(fit("gaussian", "I(y + 20) ~ x", prior={"sd": 2.5})) == {"prior-conflict"}
    assert codes(fit("gaussian", "y ~ x + (1 | g)", prior={"group_scale": 0.02})) == {
        "prior-conflict"
    }
    for sd, found in ((0.1, {"prior-conflict"}), (2, set())):
        studies = {"estimate": [0.9, 1.0, 1.2], "se": [0.1, 0.12, 0.15]}
        entry = {
            "kind": "studies",
            "data": studies,
            "effect": "common",
            "prior": {"mu": {"sd": sd}},
        }
        with warnings.catch_warnings(action="ignore"):
            result = mcfusion.fuse({"sub_posteriors": [entry], "draws": 500, "seed": 1}, local=True)
        assert codes(result.document) == found


def test_gradients_follow_the_map_between_the_means_and_the_zeros():
    factor, generator = GroupFactor("g", (("1", "x", "z"),)), np.random.default_rng(1)
    weights = ((1.0, 5.0, -2.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    centring = CovarianceMap(factor.parameters, ((0, 1), (0, 2), (1, 2)), weights)
    space = Space(factor.parameters, tuple(factor.bounds.values()), (centring,))
    sampled = SampledFactor(factor, ["a", "b"], np.ones(2), np.ones((2, 3)), centring)
    point, slopes = generator.normal(0, 0.5, 12), generator.normal(size=(1, 6))

    def function(point):
        effects, log_prior = sampled.effects(point[None, :6], space.constrain(point[None, 6:]))
        return (effects * slopes).sum() + log_prior[0]

    z = point[None, 6:]
    by_latent, by_spread = sampled.gradients(point[None, :6], space.constrain(z), slopes, True)
    gradient = np.hstack([by_latent, space.pull_back_gradients(by_spread, z)])[0]
    assert np.allclose(gradient, approx_fprime(point, function, 1e-7), atol=1e-4)
    assert np.allclose(space.unconstrain(space.constrain(z)), z)
