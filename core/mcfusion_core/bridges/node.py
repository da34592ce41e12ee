"""One fusion: the ρ test and then the Q coins, given a source of draws for each factor.

A node is a source too, so nodes stack into a tree.

For Brownian bridges ρ is the product of three terms: ρ for each half of the factors, and ρ for the
halves' two weighted means. So each half can pass its own test first, and a failure in one costs
the other nothing. What passes the last stage has the law of what passes the whole test.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mcfusion_core.bridges.coin import Coin
from mcfusion_core.bridges.factors import DrawSource, Rejection
from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.variates import random_state
from mcfusion_core.numerics.whitening import Frame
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
            Task(x.owner, x.source.draw_about, (len(rest) + 1) * count, stream.at("draw", k), first)
            for k, (x, *rest) in enumerate(runs)
        ]
        drawn, counts, whole = list[Matrix](), Counter[str](), 1.0
        for run, batch in zip(runs, executor.run(tasks), strict=True):
            drawn += np.array_split(batch.draws, len(run))
            counts.update({name: n for name, n in batch.counts.items() if name.startswith("_")})
            if isinstance(run[0].source, RhoStage):
                whole *= (batch.counts["proposals"] / len(batch.draws)) ** len(run)
        return drawn, counts, whole


@dataclass(frozen=True)
class Branch:
    source: DrawSource
    frame: Frame
    coins: tuple[tuple[list[int], Coin], ...]
    """One for each independent block of columns."""
    coin_owner: int | None
    """The owner, if its coin needs that owner's data."""


@dataclass(frozen=True)
class FusionNode(Rejection):
    """Its `rate` and costs are for each proposal of its last ρ stage."""

    stage: RhoStage
    branches: tuple[Branch, ...]
    duration: float
    log_constant: float
    """log P(accept) − log Z, where P is the product of its rate and its earlier stages'."""
    rate: float
    proposal_nanoseconds: float

    @property
    def round_size(self) -> int:
        return self.stage.round_size

    @property
    def acceptance(self) -> float:
        """The paper's rate, which has the ρ test whole."""
        return self.rate * math.prod(stage.rate for stage in self.stage.earlier())

    def nodes(self) -> Iterator[FusionNode]:
        yield self
        for branch in self.branches:
            if isinstance(branch.source, FusionNode):
                yield from branch.source.nodes()

    def attempt(self, executor: Executor, proposals: int, stream: Stream, first: int = 0) -> Batch:
        """`first` is how many proposals came before, for sources with a finite stock."""
        passed = self.stage.attempt(executor, proposals, stream, first)
        rows, counts = passed.draws, Counter(passed.counts)
        y = self.stage.proposal.draw_y(rows, random_state(stream.at("y").generator()))
        d, alive = y.shape[1], np.arange(len(y))
        # Q is a product of independent coins, so a run of them with no data is one task.
        for owner, run in groupby(enumerate(self.branches, 1), lambda pair: pair[1].coin_owner):
            with_coins = {number: branch for number, branch in run if branch.coins}
            if with_coins and len(y):
                x = rows[:, d * min(with_coins) : d * max(with_coins) + d]
                x = rows if len(with_coins) == len(self.branches) else x.take(alive, axis=0)
                (heads,) = executor.run([Task(owner, _flip, with_coins, x, y, stream)])
                alive, y = alive[heads], y.take(heads, axis=0)
        counts["rho_accepted"] = len(rows)
        counts["accepted"] = counts[f"_kept {self.stage.label}"] = len(y)
        return Batch(y, counts)


def _flip(
    executor: Executor, branches: dict[int, Branch], x: Matrix, y: Matrix, stream: Stream
) -> Indices:
    """The proposals for which all of these branches' coins come up heads.

    The last columns of x are their starts, in turn.
    """
    alive, generator = np.arange(len(y)), stream.at("coin", min(branches)).generator()
    for number, branch in branches.items():
        first = x.shape[1] - (max(branches) + 1 - number) * y.shape[1]
        for columns, coin in branch.coins:
            frame = branch.frame.origin, branch.frame.inverse[columns]
            start, end = _whitened(x, alive, first, *frame), _whitened(y, alive, 0, *frame)
            alive = alive.compress(coin.flip(executor, start, end, generator))
    return alive


@kernel
def _whitened(z: Matrix, rows: Indices, first: int, origin: Vector, inverse: Matrix) -> Matrix:
    """inverse · (z − origin) for some rows of z, whose points start at the column `first`."""
    u = np.empty((len(rows), len(inverse)))
    for j in range(len(inverse)):
        for k in range(len(origin)):
            weight, centre, column = inverse[j, k], origin[k], np.uint64(first + k)
            for i in range(len(rows) if weight or not k else 0):
                term = weight * (z[np.uint64(rows[i]), column] - centre)
                u[i, j] = u[i, j] + term if k else term
    return u
