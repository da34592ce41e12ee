"""A family is added as docs/architecture.md says: with one file, and no other change."""

import re
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from mcfusion_core import families
from mcfusion_core.errors import InvalidInput
from support.harness import assert_moments, fuse
from support.paths import ROOT
from support.tables import refusal, regression, survey

PAGE = ROOT / "docs" / "architecture.md"


@pytest.fixture
def added(tmp_path, monkeypatch):
    name, code = re.search(
        r"families/(\w+)\.py`:\n\n```python\n(.*?)```", PAGE.read_text(), re.S
    ).groups()
    (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.setattr(families, "__path__", [*families.__path__, str(tmp_path)])
    yield name
    sys.modules.pop(f"{families.__name__}.{name}", None)


def test_the_family_of_the_manual_gives_its_posterior(added):
    rng = np.random.default_rng(3)
    x = rng.normal(size=40)
    table = pd.DataFrame({"x": x, "y": rng.geometric(special.expit(0.6 * x - 0.5)) - 1})
    summary, draws = fuse(regression("y ~ x", table, added, shards=3, prior={"sd": 2}), draws=4000)
    assert summary.guarantee == "consistent"
    a, b = np.meshgrid(*[np.linspace(-2.5, 2.5, 201)] * 2)
    chance = 1 / (1 + np.exp(a[..., None] + b[..., None] * x))
    log_mass = stats.geom.logpmf(table.y.to_numpy() + 1, chance).sum(-1) - (a**2 + b**2) / 8
    mass = special.softmax(log_mass)
    for name, grid in (("Intercept", a), ("x", b)):
        mean = (mass * grid).sum()
        sd = np.sqrt((mass * (grid - mean) ** 2).sum())
        assert_moments(draws[name], mean, sd, summary.parameters[name].ess)


def test_it_checks_its_own_outcome(added):
    assert "is not a count" in refusal(regression("z ~ x", survey(), added))


def test_it_is_unknown_without_its_file():
    with pytest.raises(InvalidInput, match="`geometric` is not allowed"):
        fuse(regression("calls ~ x", survey(), "geometric"))


@pytest.mark.parametrize(
    ("family", "keys", "message"),
    [
        ("poisson", {"link": "sqrt"}, "link: the family `poisson` has no link `sqrt`"),
        ("bernoulli", {"link": "log"}, "link: the family `bernoulli` has no link `log`"),
        ("poisson", {"df": 3}, "df: applies only to the family `student_t`"),
        ("bernoulli", {"trials": "n"}, "trials: applies only to the family `binomial`"),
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
