"""The analyses share their rounds, and see the same draws wherever a job was resumed."""

import numpy as np
import pytest

from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.reviews import Reviewer
from mcfusion_core.runtime import sampler
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_core.runtime.rounds import counted
from mcfusion_workers.kinds.loading import load
from support.harness import fuse
from support.tables import regression, survey


@pytest.mark.parametrize("rows", [60, 3000])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("hit ~ x + g", "bernoulli"),
        ("Surv(z, hit) ~ x + strata(g)", "cox"),
        ("y ~ x + (1 | g:k)", "gaussian"),
    ],
)
def test_all_analyses_together_take_two_rounds_at_most(monkeypatch, formula, family, rows):
    conclude, taken = Reviewer.conclude, []

    def counting(*args):
        plan, rounds = counted(conclude, *args)
        taken.append(rounds)
        return plan

    monkeypatch.setattr(Reviewer, "conclude", counting)
    summary = fuse(regression(formula, survey(rows), family, split_by="g"), draws=2000).summary
    assert any(one.method for one in summary.influence.without)
    assert taken in ([1], [2])


@pytest.mark.parametrize("terms", ["(1 | g:k)", "(1 | g:k) + (1 | h)"], ids=["plain", "latents"])
def test_a_resumed_job_ends_with_the_same_analyses(monkeypatch, terms):
    monkeypatch.setattr(sampler, "_MOST_DRAWS", 900)
    entry = regression(f"y ~ x + {terms}", survey(), split_by="g")
    job = parse_job({"sub_posteriors": [entry], "seed": 1, "draws": 3000})
    _, *batches, finished = engine.run(job, LocalExecutor(), load, Position())
    assert len(batches) > 2 and finished.outline.groups and finished.outline.influence.without
    for done in (1, len(batches)):
        position = Position()
        for batch in batches[:done]:
            position = position.after(batch)
        draws = np.concatenate([batch.draws for batch in batches[:done]])
        for stored in (None, draws):
            *_, resumed = engine.run(job, LocalExecutor(), load, position, stored=stored)
            assert resumed.outline == finished.outline
