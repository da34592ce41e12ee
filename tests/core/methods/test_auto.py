"""`auto` answers whatever one method's plan does, and says why it chose as it did."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.errors import BoundViolated, InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.branching import Enclosure
from mcfusion_core.methods import choice
from support.harness import assert_moments, density, distribution, fuse
from support.paths import DATA
from support.sweep_jobs import by_grid
from support.tables import regression

PAIR = [distribution("norm", loc=0), distribution("norm", loc=2)]


def test_a_product_that_defeats_every_search_gets_an_answer_for_little_work(monkeypatch):
    boxes, enclose = [], Enclosure.__init__

    def counting(self, source, frame, box):
        boxes.append(len(box.lower))
        enclose(self, source, frame, box)

    monkeypatch.setattr(Enclosure, "__init__", counting)
    BoxSampler.of.cache_clear()
    groups = [(2, 15), (9, 21), (4, 30)]
    term = (
        "lgamma(a+b) - lgamma(a) - lgamma(b) + lgamma(a+{0}) + lgamma(b+{1}-{0}) - lgamma(a+b+{1})"
    )
    summary, draws = fuse(
        *(density(term.format(*group)) for group in groups),
        parameters={"a": {"lower": 0}, "b": {"lower": 0}},
        prior={"log_density": "-a/10 - b/15", "included": "none"},
        max_seconds=10,
    )

    def log_density(a, b):
        return sum(stats.betabinom.logpmf(*group, a, b) for group in groups) - a / 10 - b / 15

    assert (summary.method, summary.warnings) == ("smc", [])
    # One search with no limit encloses 400,000.
    assert sum(boxes) < 400_000
    for name, truth in by_grid(log_density, {"a": 5, "b": 15}, [0.7, 0.7], "ab").items():
        assert_moments(draws[name], *truth, summary.parameters[name].ess)


def failing(monkeypatch, error):
    def plan(problem):
        raise error

    for method in ("envelope", "bm", "ou"):
        monkeypatch.setitem(choice.METHODS, method, plan)


@pytest.mark.parametrize("error", [InvalidInput("undefined"), np.linalg.LinAlgError("undefined")])
def test_a_plan_that_fails_is_named_and_skipped(monkeypatch, error):
    failing(monkeypatch, error)
    summary, draws = fuse(*PAIR)
    assert "envelope could not be planned" in summary.reason
    assert "undefined" in summary.reason
    assert_moments(draws["x"], 1, 0.5**0.5, summary.parameters["x"].ess)


def test_a_violated_bound_is_never_skipped(monkeypatch):
    failing(monkeypatch, BoundViolated("outside"))
    with pytest.raises(BoundViolated):
        fuse(*PAIR)


@pytest.fixture
def rare_levels():
    """Few rows at each of many levels, which spoil the envelope."""
    generator = np.random.default_rng(4)
    table = pd.DataFrame({"g": np.repeat(np.arange(10), 8), "y": generator.binomial(1, 0.3, 80)})
    return regression("y ~ C(g)", table, "bernoulli", prior={"sd": 2})


@pytest.mark.parametrize(
    ("seconds", "method", "words"),
    [(5.0, "envelope", "and smc may need"), (100.0, "smc", "envelope would take about 100 s")],
)
def test_an_exact_method_that_is_far_slower_is_said_to_be(
    monkeypatch, rare_levels, seconds, method, words
):
    plan = choice.METHODS["envelope"]

    def slow(problem):
        sampler = plan(problem)
        sampler.seconds = seconds
        return sampler

    monkeypatch.setitem(choice.METHODS, "envelope", slow)
    summary = fuse(rare_levels, draws=100).summary
    assert summary.method == method
    assert words in summary.reason


def test_a_pilot_that_belies_the_prediction_moves_auto_on(monkeypatch, rare_levels):
    """The envelope is made to accept a thousandth of what Laplace's method expects."""
    attempt = Envelope.attempt

    def rarely(self, *args):
        batch = attempt(self, *args)
        return replace(batch, counts={**batch.counts, "accepted": len(batch.draws) // 1_000})

    monkeypatch.setattr(Envelope, "attempt", rarely)
    monkeypatch.setattr("mcfusion_core.methods.envelope._UNPILOTED_SECONDS", 0)
    summary = fuse(rare_levels, draws=20_000, max_seconds=3).summary
    assert summary.method == "smc"
    assert "a pilot run shows that envelope would take" in summary.reason


def test_a_pilot_stops_early_if_its_proposals_need_the_rows(monkeypatch):
    """Small levels give this envelope wide tails, where the squeeze settles nothing."""
    attempts, attempt = [], Envelope.attempt
    monkeypatch.setattr(
        Envelope, "attempt", lambda *x: attempts.append(attempt(*x)) or attempts[-1]
    )
    table = pd.read_csv(DATA / "lung.csv")
    entry = regression("Surv(time, status == 2) ~ age + sex + C(inst)", table, "cox")
    assert fuse(entry, draws=1_000).summary.method == "smc"
    # With so few acceptances, only the passes over the rows can have stopped it after one try.
    (counts,) = (batch.counts for batch in attempts)
    assert counts["accepted"] <= 10 and counts["data_passes"] > counts["proposals"] / 10


def test_bridges_are_not_planned_for_dozens_of_distinct_factors(monkeypatch):
    failing(monkeypatch, InvalidInput("undefined"))
    monkeypatch.setitem(choice.METHODS, "bm", lambda problem: pytest.fail("bm was planned"))
    summary, draws = fuse(*(distribution("norm", loc=k) for k in range(40)), draws=1_000)
    assert_moments(draws["x"], 19.5, 40**-0.5, summary.parameters["x"].ess)
