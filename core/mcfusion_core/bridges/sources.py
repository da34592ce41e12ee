"""Where the draws x_c come from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.errors import Unsuitable
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.model.capabilities import Samplable, SuppliesDraws
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.sampler import enough_for
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import shown


class DrawSource(ABC):
    nanoseconds: float
    """The nominal cost of one draw."""

    @property
    def assumptions(self) -> list[str]:
        return []

    @abstractmethod
    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """Exactly `count` independent draws on the unconstrained scale. Runs at the owner."""

    def draw_about(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """At least one, and as near to `count` as comes cheaply."""
        return self.draw(executor, count, stream, first)


class Rejection(DrawSource):
    """A source that proposes in rounds until it has enough."""

    rate: float
    proposal_nanoseconds: float

    @property
    def nanoseconds(self) -> float:  # type: ignore[override]
        return self.proposal_nanoseconds / self.rate

    @property
    @abstractmethod
    def round_size(self) -> int: ...

    @abstractmethod
    def attempt(
        self, executor: Executor, proposals: int, stream: Stream, first: int = 0
    ) -> Batch: ...

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        batch = self._at_least(executor, count, enough_for, stream)
        return Batch(batch.draws[:count], batch.counts)

    def draw_about(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        """How many there are says nothing of their values, so none need be dropped."""
        least = max(1, math.floor(0.95 * count - 3 * math.sqrt(count)))
        return self._at_least(executor, least, lambda missing: missing + count - least, stream)

    def _at_least(
        self, executor: Executor, count: int, aim: Callable[[int], float], stream: Stream
    ) -> Batch:
        pieces: list[Matrix] = []
        made, asked, counts = 0, 0, Counter[str]()
        while made < count:
            # The prediction gives way to this call's own counts as they grow.
            wanted = aim(count - made) * (asked + 30 / self.rate) / (made + 30)
            proposals = math.ceil(wanted / math.ceil(wanted / self.round_size))
            batch = self.attempt(executor, proposals, stream.at(len(pieces)))
            counts.update(batch.counts)
            pieces.append(batch.draws)
            made, asked = made + len(batch.draws), asked + proposals
        return Batch(pieces[0] if len(pieces) == 1 else np.concatenate(pieces), counts)


@dataclass
class FromExpression(DrawSource):
    sampler: BoxSampler

    def __post_init__(self) -> None:
        self.nanoseconds = self.sampler.nanoseconds

    @property
    def assumptions(self) -> list[str]:
        return self.sampler.assumptions

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        return Batch(self.sampler.draw(count, stream.generator()))


@dataclass
class FromShard(Rejection):
    envelope: Envelope

    def __post_init__(self) -> None:
        self.rate = self.envelope.rate
        self.proposal_nanoseconds = self.envelope.nanoseconds * self.rate

    @property
    def round_size(self) -> int:
        return 2**17

    def attempt(self, executor: Executor, proposals: int, stream: Stream, first: int = 0) -> Batch:
        return self.envelope.attempt(executor, proposals, stream)


@dataclass
class FromUser(DrawSource):
    """The sub-posterior's own `sample`."""

    owner: int
    space: Space
    nanoseconds = Work(values=20).nanoseconds

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        held = executor.owned(self.owner, Samplable)
        return _in_space(self.space, held, held.sample(count, stream.generator()))


@dataclass
class FromSuppliedDraws(DrawSource):
    """The draws that the user supplied, each used at most once."""

    owner: int
    space: Space
    skipped: int
    """How many went into the pilot."""
    name: str = "a site"
    nanoseconds = Work(values=1).nanoseconds

    @property
    def assumptions(self) -> list[str]:
        return [
            f"The supplied draws of {shown(self.name)}, once thinned, are independent draws from "
            "its log_density, with every mode in its right share."
        ]

    def draw(self, executor: Executor, count: int, stream: Stream, first: int = 0) -> Batch:
        held, start = executor.owned(self.owner, SuppliesDraws), self.skipped + first
        assert start + count <= len(held.supply), "the caller checks that there are enough"
        return _in_space(self.space, held, held.supply[start : start + count])


def _in_space(space: Space, held: BaseSubPosterior, x: Matrix) -> Batch:
    order = [held.description.parameters.index(name) for name in space.names]
    z = space.unconstrain(x.take(order, axis=1))
    if not np.isfinite(z).all():
        raise Unsuitable(
            f"{held.description.name} has draws on or outside the bounds", held.description.path
        )
    return Batch(z)
