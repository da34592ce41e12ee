"""Predicted times against the work that real runs are counted to do."""

import numpy as np
import pandas as pd
import pytest

from mcfusion_core.methods.choice import choose
from mcfusion_core.model.requests import Evaluate
from mcfusion_core.runtime.events import Position
from support.harness import density, problem_of
from support.tables import regression


def predict_and_run(entry, method, draws):
    """The predicted seconds, and a function that makes the draws and returns their counts."""
    sampler = choose(problem_of(entry, method=method, draws=draws)).sampler

    def run():
        position, batches = Position(), sampler.batches(Position())
        while position.draws < draws:
            position = position.after(next(batches))
        return position.counts

    return sampler.seconds, run


def test_smc_is_predicted_in_proportion_to_the_rows_that_it_evaluates(monkeypatch):
    points, answer = [], Evaluate.answer
    generator, prices = np.random.default_rng(1), []
    for rows, draws in [(2_000, 1_000), (2_000, 10_000), (20_000, 1_000)]:
        table = pd.DataFrame({"x": generator.normal(size=rows), "y": generator.poisson(2, rows)})
        seconds, run = predict_and_run(regression("y ~ x", table, "poisson"), "smc", draws)
        points.clear()
        with monkeypatch.context() as patch:
            patch.setattr(
                Evaluate,
                "answer",
                lambda x, owner: points.append(len(x.points)) or answer(x, owner),
            )
            run()
        prices.append(seconds / (rows * sum(points)))
    assert max(prices) < 1.3 * min(prices)


@pytest.mark.parametrize("method", ["bm", "ou"])
def test_bridges_are_ordered_by_the_proposals_that_they_make(method):
    """The jobs with more factors have fewer draws, so neither number alone gives the order."""
    seconds, proposals = [], []
    for copies, draws in [(2, 1_000), (2, 20_000), (4, 300), (4, 5_000)]:
        predicted, run = predict_and_run(density("-x^4/8", copies=copies), method, draws)
        seconds.append(predicted)
        proposals.append(run()["proposals"])
    assert list(np.argsort(seconds)) == list(np.argsort(proposals))
