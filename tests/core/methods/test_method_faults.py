"""What every method must say of a product that is improper, has no moments or has many modes."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from mcfusion_coordinator.run.driver import RunRecorder
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core import engine
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.harness import SIGMAS, assert_moments, density, distribution, fuse
from support.tables import regression

POSITIVE = {"lower": 0}


def spoken(run, words):
    return [line for line in run.summary.warnings if words in line]


class Mixture:
    """Unit normals with unknown means, whose labels can be exchanged."""

    def __init__(self, centres):
        self.parameters = [f"m{k}" for k in range(len(centres))]
        self.y = np.add.outer(centres, [-0.6, -0.2, 0.2, 0.6]).ravel()

    def log_density(self, m):
        terms = -((self.y[:, None, None] - m.T) ** 2) / 2
        return np.logaddexp.reduce(terms, axis=1).sum(0) - (m**2).sum(1) / 2e4


def test_every_relabelling_of_a_mixture_is_found():
    centres = np.array([-20.0, 3, 14, 50])
    run = fuse(Mixture(centres), method="smc", draws=4_000)
    assert (run.summary.diagnostics["modes"], run.summary.warnings) == (24, [])
    for name, values in run.draws.items():
        sd = np.sqrt(centres.var() + 1 / 4)
        assert_moments(values, centres.mean(), sd, run.summary.parameters[name].ess)


def test_modes_with_no_symmetry_of_labels_are_found_too():
    """Three independent choices of two, none of them a reflection about zero."""
    pairs = {"a": (3, 19), "b": (-40, -22), "c": (100, 131)}
    text = " + ".join(
        f"log(exp(-({x} - {low})^2/2) + exp(-({x} - {high})^2/2))"
        for x, (low, high) in pairs.items()
    )
    run = fuse(density(text), method="smc", draws=4_000)
    assert run.summary.diagnostics["modes"] == 8
    for name, pair in pairs.items():
        sd = np.sqrt(np.var(pair) + 1)
        assert_moments(run.draws[name], np.mean(pair), sd, run.summary.parameters[name].ess)


def test_modes_that_keep_turning_up_are_a_warning():
    run = fuse(density("30*cos(x) - x^2/200000"), method="smc", draws=200)
    assert spoken(run, "still turning up")


@pytest.mark.parametrize("method", ["bm", "smc"])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("gamma", {"a": 3}), ("gamma", {"a": 5, "scale": 0.5})),
        (("beta", {"a": 3, "b": 2}), ("norm", {"loc": 0.8, "scale": 0.4})),
        (("norm", {"loc": 1}), ("logistic", {"loc": 2})),
    ],
)
def test_log_z_is_one_quantity_with_each_factor_on_its_own_support(method, first, second):
    f, g = (getattr(stats, name)(**args) for name, args in (first, second))
    truth = np.log(integrate.quad(lambda x: f.pdf(x) * g.pdf(x), *f.support())[0])
    entries = (distribution(name, **args) for name, args in (first, second))
    agreement = fuse(*entries, method=method, draws=4_000).summary.agreement
    assert abs(agreement.log_z - truth) < SIGMAS * agreement.log_z_se < 0.1


@pytest.mark.parametrize("method", ["envelope", "smc"])
def test_infinite_mass_far_below_the_mode_is_a_warning_and_no_guarantee(method):
    """Estimates of 0 with scatter s and known noise, where only the prior decides as s → 0."""
    likelihood = density("-5*log(1 + s^2) - 120/(1 + s^2)")
    settings = {"parameters": {"s": POSITIVE}, "method": method, "draws": 500}
    run = fuse(likelihood, density("-log(s)"), **settings)
    assert spoken(run, "infinite mass as `s` goes to 0")
    assert run.summary.guarantee == "approximate"
    vague = fuse(likelihood, density("-0.999*log(s) - s/1000"), **settings)
    assert (vague.summary.warnings, vague.summary.guarantee != "approximate") == ([], True)


@pytest.mark.parametrize(("family", "tied", "level"), [("student_t", 36, 7.3), ("gaussian", 40, 2)])
def test_outcomes_that_a_model_fits_exactly_are_refused_by_the_name_of_sigma(family, tied, level):
    generator = np.random.default_rng(3)
    x = generator.integers(-9, 9, 40).astype(float)
    y = level + 0.5 * x + np.where(np.arange(40) < tied, 0, generator.normal(0, 5, 40))
    with pytest.raises(InvalidInput, match=r"(cannot be normalised|exactly).*sigma"):
        fuse(regression("y ~ x", pd.DataFrame({"x": x, "y": y}), family), method="smc")


@pytest.mark.parametrize("method", ["envelope", "bm", "smc", "consensus"])
def test_every_method_warns_of_moments_that_do_not_exist(method):
    def warnings(df):
        pool = [distribution("t", df=df, loc=loc) | {"power": 0.8} for loc in (0, 1)]
        run = fuse(*pool, method=method, draws=300)
        return [line for line in spoken(run, "to exist") if not line.startswith("From smc")]

    # The product falls as |x| to the power −1.6 (df + 1).
    assert "heavy for a variance" in warnings(0.7)[0]
    assert warnings(1.2) == []


@pytest.mark.parametrize("method", ["envelope", "smc"])
def test_a_tail_that_curves_away_from_both_axes_has_no_mean(method):
    """Two normal observations with flat priors on mu and log s: mu is Cauchy."""
    run = fuse(
        density("-3*log(s) - ((mu - 1)^2 + (mu - 3)^2)/(2*s^2)"),
        parameters={"s": POSITIVE},
        method=method,
        draws=300,
    )
    assert spoken(run, "`mu`, `s` are too heavy for a mean")


def test_a_lognormal_has_all_its_moments():
    assert fuse(distribution("lognorm", s=2.5), draws=300).summary.warnings == []


def test_a_run_that_stops_early_has_the_diagnostics_of_its_draws(tmp_path, monkeypatch):
    monkeypatch.setattr("mcfusion_core.smc.samplers.resampling._VALUES_AT_ONCE", 4_000)
    entries = [density("-x^2/2 - (y - x^2/2)^2")]
    job = {"sub_posteriors": entries, "method": "smc", "seed": 2, "derived": {"twice": "2*y"}}
    job, executor = parse_job(job | {"draws": 200_000}), LocalExecutor()
    recorder = RunRecorder(job, journal := Journal(tmp_path), 0.0, None)
    for event in engine.run(job, executor, load, Position()):
        recorder.take(event)
        if isinstance(event, Batch) and journal.position.draws > 5_000:
            break
    # By another recorder, as after a restart.
    summary = RunRecorder(job, Journal(tmp_path), 0.0, None).summary(cancelled=True)
    y = summary.parameters["y"]
    assert summary.draws / 3 < y.ess == summary.parameters["twice"].ess < summary.draws
    assert "pareto_k" in summary.diagnostics
    assert_moments(journal.draws()[:, 1], 0.5, 1, y.ess)
