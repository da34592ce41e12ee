"""One fusion: draws from a product, given a source of draws for each factor.

A node is a source too, so nodes stack into a tree.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from mcfusion_core.bridges.coin import Coin
from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.bridges.sources import DrawSource, Rejection
from mcfusion_core.numerics.arrays import Indices, Matrix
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
    owner: int | None
    """The sub-posterior that this is, if it is a leaf."""
    private: bool
    """Its coin needs its owner's data."""


@dataclass(frozen=True)
class FusionNode(Rejection):
    label: int
    branches: tuple[Branch, ...]
    duration: float
    proposal: Proposal
    rate: float
    proposal_nanoseconds: float

    @property
    def nanoseconds(self) -> float:  # type: ignore[override]
        return self.proposal_nanoseconds / self.rate

    @property
    def round_size(self) -> int:
        """Proposals formed at once: few enough to stay in cache, and to bound memory."""
        values = len(self.proposal.frame.origin) * len(self.branches)
        return max(64, min(2**18, 2**20 // values))

    @cached_property
    def log_constant(self) -> float:
        """log P(accept) − log Z."""
        floors = (coin.potential.floor for branch in self.branches for _, coin in branch.coins)
        return self.proposal.log_constant + self.duration * math.fsum(floors)

    def nodes(self) -> Iterator[FusionNode]:
        yield self
        for branch in self.branches:
            if isinstance(branch.source, FusionNode):
                yield from branch.source.nodes()

    def attempt(self, executor: Executor, proposals: int, stream: Stream, first: int = 0) -> Batch:
        """`first` is how many proposals came before, for sources with a finite stock."""
        numbers = range(len(self.branches))
        tasks = [
            Task(self.branches[c].owner, _draw, self, c, proposals, stream, first) for c in numbers
        ]
        drawn = executor.run(tasks)
        passed, y = self.proposal.test([x.draws for x in drawn], stream.at("rho").generator())
        counts = Counter({"proposals": proposals, "rho_accepted": len(y)})
        # Q is a product of independent coins, so a run of them with no data is one task.
        for owner, run in groupby(numbers, self._flipper):
            starts = {c: drawn[c].draws.take(passed, axis=0) for c in run if self.branches[c].coins}
            if starts and len(y):
                (heads,) = executor.run([Task(owner, _flip, self, starts, y, stream)])
                passed, y = passed[heads], y.take(heads, axis=0)
        counts.update({"accepted": len(y), f"_tried {self.label}": proposals})
        counts[f"_kept {self.label}"] = len(y)
        for x in drawn:
            counts.update({name: n for name, n in x.counts.items() if name.startswith("_")})
        return Batch(y, counts)

    def _flipper(self, number: int) -> int | None:
        branch = self.branches[number]
        return branch.owner if branch.private else None


def _draw(
    executor: Executor, node: FusionNode, number: int, count: int, stream: Stream, first: int
) -> Batch:
    return node.branches[number].source.draw(executor, count, stream.at("draw", number), first)


def _flip(
    executor: Executor, node: FusionNode, starts: dict[int, Matrix], y: Matrix, stream: Stream
) -> Indices:
    """The proposals for which all of these branches' coins come up heads."""
    alive = np.arange(len(y))
    for number, x in starts.items():
        branch, generator = node.branches[number], stream.at("coin", number).generator()
        for columns, coin in branch.coins:
            ends = (x, y) if len(alive) == len(y) else (x.take(alive, 0), y.take(alive, 0))
            start, end = map(branch.frame.to_u, ends)
            if len(branch.coins) > 1:
                start, end = start.take(columns, axis=1), end.take(columns, axis=1)
            alive = alive.compress(coin.flip(executor, start, end, generator))
    return alive
