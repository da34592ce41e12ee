"""The ρ test of a fusion, whole or in stages.

For Brownian bridges ρ is the product of three terms: ρ for each half of the factors, and ρ for the
halves' two weighted means. So each half can pass its own test first, and a failure in one costs
the other nothing. What passes the last stage has the law of what passes the whole test.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.bridges.sources import DrawSource, Rejection
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.variates import random_state
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream


class Input(NamedTuple):
    source: DrawSource
    owner: int | None
    """The sub-posterior that this is, if it is a leaf."""


@dataclass(frozen=True)
class RhoStage(Rejection):
    """Each of its draws is a row of the mean of y, and then of every factor's x in turn."""

    label: str
    inputs: tuple[Input, ...]
    proposal: Proposal
    rate: float
    proposal_nanoseconds: float

    @property
    def round_size(self) -> int:
        """Proposals formed at once: few enough to stay in cache, and to bound memory."""
        values = len(self.proposal.frame.origin) * self.factors
        return max(64, min(2**18, 2**20 // values))

    @property
    def factors(self) -> int:
        return sum(x.factors if isinstance(x, RhoStage) else 1 for x, _ in self.inputs)

    def earlier(self) -> Iterator[RhoStage]:
        """The stages that feed this one, at any remove."""
        for source, _ in self.inputs:
            if isinstance(source, RhoStage):
                yield source
                yield from source.earlier()

    def attempt(self, executor: Executor, proposals: int, stream: Stream, first: int = 0) -> Batch:
        """It makes as many proposals as every input has draws for, which is about those asked.

        The count `proposals` is of those that the whole test would have needed for as many passes.
        """
        drawn, counts, whole = self._draw_inputs(executor, proposals, stream, first)
        tried = min(map(len, drawn))
        state = random_state(stream.at("rho").generator())
        rows = self.proposal.test([x[:tried] for x in drawn], state)
        counts.update({f"_tried {self.label}": tried, f"_kept {self.label}": len(rows)})
        counts["proposals"] = round(tried * whole)
        return Batch(rows, counts)

    def _draw_inputs(
        self, executor: Executor, count: int, stream: Stream, first: int
    ) -> tuple[list[Matrix], Counter[str], float]:
        """With the counts of the stages below, and the whole tests that one proposal stands for."""
        # Copies of one fusion are drawn in one call, which is far cheaper deep in a tree.
        runs = [list(run) for _, run in groupby(self.inputs, lambda x: (id(x.source), x.owner))]
        tasks = [
            Task(
                x.owner, _draw, x.source, (len(rest) + 1) * count, stream.at("draw", number), first
            )
            for number, (x, *rest) in enumerate(runs)
        ]
        drawn, counts, whole = list[Matrix](), Counter[str](), 1.0
        for run, batch in zip(runs, executor.run(tasks), strict=True):
            drawn += np.array_split(batch.draws, len(run))
            counts.update({name: n for name, n in batch.counts.items() if name.startswith("_")})
            if isinstance(run[0].source, RhoStage):
                whole *= (batch.counts["proposals"] / len(batch.draws)) ** len(run)
        return drawn, counts, whole


def _draw(executor: Executor, source: DrawSource, count: int, stream: Stream, first: int) -> Batch:
    return source.draw_about(executor, count, stream, first)
