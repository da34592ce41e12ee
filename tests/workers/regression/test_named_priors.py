"""A coefficient's own prior replaces the one it would have had, and changes no other."""

import warnings

import numpy as np
import pytest
from scipy import stats

import mcfusion
from support.harness import assert_moments, problem_of
from support.tables import refusal, regression, survey

ROWS = survey(120).assign(site=np.arange(120) % 8, year=lambda rows: 2000 + rows.x)
SCEPTIC = {"mean": 0.1, "sd": 0.1}


def fit(entry, draws=2000, **settings):
    with warnings.catch_warnings(action="ignore"):
        job = {"sub_posteriors": [entry], "draws": draws, "seed": 3} | settings
        return mcfusion.fuse(job, local=True)


@pytest.mark.parametrize(("sd", "name"), [(0.5, "z"), (None, "z"), (None, "Intercept")])
def test_the_draws_and_the_evidence_match_a_grid(sd, name):
    prior = {"sd": sd, "coefficients": {name: SCEPTIC}}
    result = fit(regression("hit ~ z", ROWS, "bernoulli", shards=3, prior=prior))
    grid = np.linspace(-4, 4, 321)
    intercept, slope = np.meshgrid(grid, grid)
    log_priors = {
        "Intercept": stats.norm.logpdf(
            intercept + (0 if sd else ROWS.z.mean()) * slope, 0, sd or 2.5
        ),
        "z": stats.norm.logpdf(slope, 0, sd or 2.5 / ROWS.z.std()),
    }
    values = {"Intercept": intercept, "z": slope}
    log_priors[name] = stats.norm.logpdf(values[name], 0.1, 0.1)
    signs = 1 - 2 * ROWS.hit
    losses = (
        np.logaddexp(0, s * (intercept + slope * z)) for s, z in zip(signs, ROWS.z, strict=True)
    )
    density = np.exp(sum(log_priors.values()) - sum(losses))
    assert result.document.guarantee == "exact"
    for parameter, value in values.items():
        mean = np.average(value, weights=density)
        spread = np.average((value - mean) ** 2, weights=density) ** 0.5
        assert_moments(result.draws[parameter].to_numpy(), mean, spread)
    evidence, expected = result.document.evidence, np.log(density.sum() * 0.025**2)
    assert evidence.log == pytest.approx(expected, abs=4 * evidence.se)


@pytest.mark.parametrize("sd", [None, 2.0])
@pytest.mark.parametrize(
    ("family", "formula", "name"),
    [
        ("gaussian", "y ~ x * g", "x"),
        ("poisson", "calls ~ x + (1 | site)", "Intercept"),
        ("negative_binomial", "claims ~ ns(x, df=2)", "ns(x, df=2)[1]"),
        ("ordinal", "k ~ x", "threshold[1|2]"),
        ("categorical", "g ~ x", "x[c]"),
        ("cox", "Surv(z, hit) ~ x + h", "h[T.v]"),
    ],
)
def test_the_other_priors_stay_as_they_were(family, formula, name, sd):
    plain, named = (
        {x.parameter: x for x in problem_of(regression(formula, ROWS, family, prior=prior)).priors}
        for prior in ({"sd": sd}, {"sd": sd, "coefficients": {name: SCEPTIC}})
    )
    stated = named.pop(name)
    assert (stated.mean, stated.sd, stated.shift) == (0.1, 0.1, {})
    assert named == {key: prior for key, prior in plain.items() if key != name}


def test_the_notes_list_only_the_priors_in_force():
    entry = regression("y ~ x + z + h", ROWS, prior={"coefficients": {"x": SCEPTIC}})
    top_level = {"log_density": "-z^2 - sigma^2", "included": "none"}
    notes = " ".join(fit(entry, 100, prior=top_level).document.notes)
    assert "The prior on x is normal(0.1, 0.1)" in notes
    assert "h[T.v] ~ normal" in notes
    assert not [x for x in ("x ~ normal", "z ~ normal", "half-normal") if x in notes]
    entry["prior"] |= {"sd": 2}
    notes = " ".join(fit(entry, 100).document.notes)
    assert "Every other coefficient has the prior normal(0, 2)" in notes
    assert "The default prior on sigma is half-normal" in notes


@pytest.mark.parametrize(
    ("formula", "prior", "code"),
    [
        ("y ~ x", {"coefficients": {"x": {"sd": 0.05}}}, None),
        ("y ~ x", {"coefficients": {"x": {"mean": 30, "sd": 1}}}, "prior-conflict"),
        ("y ~ year", {"coefficients": {"year": SCEPTIC}}, None),
        ("y ~ year", {"coefficients": {"Intercept": {"sd": 5}}}, "far-zero"),
        ("y ~ year", {"sd": 2, "coefficients": {"Intercept": {"sd": 5000}}}, None),
    ],
)
def test_a_sceptic_is_not_warned_but_a_slip_is(formula, prior, code):
    found = fit(regression(formula, ROWS, prior=prior), 200).document.warnings
    assert [code in warning for warning in found] == [True] if code else not found


@pytest.mark.parametrize(
    ("name", "cure"),
    [
        ("(Intercept)", "did you mean `Intercept`?"),
        ("g", "of `g[T.b]`, `g[T.c]`"),
        ("sigma", "top-level `prior`"),
        ("1|site_sigma", "`group_scale`"),
    ],
)
def test_an_unknown_name_is_refused_with_a_cure(name, cure):
    prior = {"coefficients": {name: SCEPTIC}}
    message = refusal(regression("y ~ x + g + (1 | site)", ROWS, prior=prior))
    assert "sub_posteriors[0].prior.coefficients" in message
    assert cure in message
