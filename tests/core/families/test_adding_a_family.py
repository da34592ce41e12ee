"""A family is added as docs/architecture.md says: with one file, and no other change."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core import families
from mcfusion_core.errors import InvalidInput
from support.family_checks import CHECKS, check_probabilities, variants
from support.harness import assert_moments, fuse
from support.paths import ROOT
from support.tables import refusal, regression, survey

PAGE = ROOT / "docs" / "architecture.md"
MANUAL = re.search(r"families/(\w+)\.py`:\n\n```python\n(.*?)```", PAGE.read_text(), re.S)
EXPONENTIAL = """
import numpy as np

from mcfusion_core.glm import links, outcomes, rowwise


class Exponential(rowwise.RowFamily):
    links = (links.LOG_AMOUNT,)
    outcome = outcomes.Survival

    def log_likelihood(self, y, eta, extras):
        return -y.event * eta - (y.values - np.maximum(y.start, 0)) * np.exp(-eta)

    def slopes(self, y, eta, extras):
        hazard = (y.values - np.maximum(y.start, 0)) * np.exp(-eta)
        return hazard - y.event, -hazard

    def draw(self, eta, extras, generator, trials):
        return generator.exponential(np.exp(eta))
"""
UNNORMALISED = MANUAL[2].replace("- np.log(sigma)", "")
FILES = {MANUAL[1]: MANUAL[2], "exponential": EXPONENTIAL, "unnormalised": UNNORMALISED}


@pytest.fixture
def added(tmp_path, monkeypatch):
    for name, code in FILES.items():
        (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(tmp_path)])
    yield
    for name in FILES:
        sys.modules.pop(f"{families.__name__}.{name}", None)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", ["robust", "exponential"])
def test_a_new_family_conforms(added, name, check):
    (keys,) = variants(name)
    check(name, keys)


def test_a_family_that_is_not_normalised_does_not(added):
    with pytest.raises(AssertionError):
        check_probabilities("unnormalised", {})


def test_the_family_of_the_manual_gives_its_posterior(added):
    rng = np.random.default_rng(3)
    x = rng.normal(size=25)
    table = pd.DataFrame({"x": x, "y": 0.6 * x + rng.standard_t(2, 25)})
    entry = regression("y ~ 0 + x", table, "robust", shards=3, prior={"sd": 2})
    summary, draws = fuse(entry, draws=4000)
    assert summary.guarantee == "consistent"
    axes = np.linspace(-1.2, 2.4, 41), np.geomspace(0.2, 6, 41), np.geomspace(1e-3, 60, 61)
    slope, sigma, excess = np.meshgrid(*axes, sparse=True)
    nu = 2 + excess
    log_mass = sum(stats.t.logpdf(y, nu, slope * x, sigma) for x, y in table.values)
    log_mass -= ((slope / 2) ** 2 + (sigma / 2.5 / table.y.std(ddof=0)) ** 2) / 2
    mass = special.softmax(log_mass - ((nu - 4) / 10) ** 2 / 2 + np.log(sigma * excess))
    for name, grid in (("x", slope), ("sigma", sigma), ("nu", nu)):
        mean = (mass * grid).sum()
        sd = np.sqrt((mass * (grid - mean) ** 2).sum())
        assert_moments(draws[name], mean, sd, summary.parameters[name].ess)


def test_a_flat_prior_leaves_the_prior_of_a_parameter_that_needs_one(added):
    summary = fuse(regression("y ~ x", survey(30), "robust", prior="flat"), draws=10).summary
    assert "The default prior on nu is normal(4, 10), between 2 and inf." in summary.notes
    assert not any("prior on sigma" in note for note in summary.notes)


def test_survival_by_rows_has_an_intercept_and_no_strata(added):
    table = survey()
    run = fuse(regression("Surv(z, hit) ~ 1", table, "exponential", shards=3, prior="flat"))
    hazard = stats.gamma(table.hit.sum(), scale=1 / table.z.sum())
    ess = run.summary.parameters["Intercept"].ess
    assert_moments(np.exp(-run.draws["Intercept"]), hazard.mean(), hazard.std(), ess)
    assert "`strata` needs" in refusal(regression("Surv(z, hit) ~ strata(g)", table, "exponential"))


def test_it_is_unknown_without_its_file():
    with pytest.raises(InvalidInput, match="`robust` is not allowed"):
        fuse(regression("y ~ x", survey(), "robust"))


@pytest.mark.parametrize(
    ("family", "keys", "message"),
    [
        ("poisson", {"link": "sqrt"}, "link: the family `poisson` has no link `sqrt`"),
        ("bernoulli", {"link": "log"}, "link: the family `bernoulli` has no link `log`"),
        ("poisson", {"df": 3}, "df: applies only to the family `student_t`"),
        (
            "bernoulli",
            {"trials": "n"},
            "trials: applies only to the family `beta_binomial`, `binomial`",
        ),
    ],
)
def test_a_family_refuses_what_it_does_not_declare(family, keys, message):
    assert message in refusal(regression("hit ~ x", survey(), family, **keys))


def test_roles_come_from_the_family_and_not_from_names():
    table = survey().rename(columns={"x": "sigma"})
    (part,) = fuse(
        regression("claims ~ sigma", table, "negative_binomial"), draws=10
    ).summary.sub_posteriors
    assert part.roles == {"Intercept": "coefficient", "sigma": "coefficient", "dispersion": "scale"}
