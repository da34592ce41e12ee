"""One fusion: draws from a product, given a source of draws for each factor.

A node is a source too, so nodes stack into a tree.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from mcfusion_core.bridges.coin import Coin
from mcfusion_core.bridges.rho_stage import RhoStage
from mcfusion_core.bridges.sources import DrawSource, Rejection
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.variates import random_state
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.streams import Stream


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
