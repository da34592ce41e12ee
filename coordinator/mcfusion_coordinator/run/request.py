"""One attempt at a job, which either carries on from its journal or starts again.

Batches of two plans are never joined, even if both are exact. They could use a supplied draw twice,
and log Z would come from counts of different proposals. So the new plan must show that it is the
old one, by making the journal's first batches again.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Self

import numpy as np

from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import FusionError
from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.chunks import blocks
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.events import Batch, Event, Finished, Planned, Position
from mcfusion_core.runtime.executor import Executor
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import kinds_of, load
from mcfusion_workers.sites.exchange import Transcript

# Batches are made again until they have this many draws, or are this many.
_COMPARED_DRAWS = 100
_COMPARED_BATCHES = 8
# In standard deviations. CPUs of different kinds round differently.
_ROUNDING = 1e-6
# So much of the journal goes to the next attempt, whose analyses need the job's first draws.
_RETURNED_VALUES = 2**20


@dataclass(frozen=True)
class RunRequest:
    """It is carried out in this process, or else in a coordinator actor."""

    job: Job
    access: Access
    position: Position | None
    """Where to sample from. None asks only for the plan."""
    earlier: EarlierAttempt | None = None
    """What made the batches before `position`."""
    transcript: Transcript | None = None
    """Of a job with sites."""
    describing: bool = False
    """It asks for Table 1 in place of the plan."""

    @property
    def kinds(self) -> set[str]:
        return kinds_of(self.job)

    def carry_out(
        self,
        executor: Executor,
        put: Callable[[Event | Resumed], None],
        warnings: Sequence[str] = (),
    ) -> None:
        """Load the data; then put `Planned` and, if sampling, each `Batch` and `Finished`.

        The plan gets these `warnings` too. Raises `OpenRound` where sites have yet to reply.
        """
        if self.transcript is None:
            return self._carry_out(executor, put, warnings)
        from mcfusion_workers.sites.relay import SiteRelay

        relay = SiteRelay(executor, self.transcript)

        def put_with_rounds(event: Event | Resumed) -> None:
            if isinstance(event, Finished):
                event.outline.diagnostics["rounds"] = relay.rounds
            put(event)

        with relay.attempt():
            return self._carry_out(relay, put_with_rounds, warnings)

    def _carry_out(
        self, executor: Executor, put: Callable[[Event | Resumed], None], warnings: Sequence[str]
    ) -> None:
        # Not at the top, since a driver makes requests but has no use for the kernels.
        from mcfusion_core import engine
        from mcfusion_core.model.specification import Specification

        def load_data(job: Job, executor: Executor) -> Specification:
            specification = load(job, executor, self.access)
            specification.warnings += warnings
            return specification

        def carries_on(plan: Plan, batches: Iterator[Batch]) -> bool:
            if self.earlier is None:
                return True
            continued = self.earlier.is_continued_by(plan, batches)
            put(Resumed(continued, self.earlier.upgraded))
            return continued

        if self.describing:
            put(engine.describe(self.job, executor, load_data))
            return
        if self.position is None:
            put(Planned(engine.check(self.job, executor, load_data)))
            return
        stored = self.earlier.first_draws if self.earlier else None
        events = engine.run(self.job, executor, load_data, self.position, carries_on, stored)
        with closing(events):
            for event in events:
                put(event)


@cache
def this_build() -> str:
    """A digest of the code that makes draws. Version numbers miss changes between releases."""
    digest = hashlib.sha256(" ".join(map(version, ("numpy", "scipy", "numba"))).encode())
    for package in ("mcfusion_core", "mcfusion_workers"):
        for path in sorted(Path(str(files(package))).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Resumed:
    """What became of the journal's batches. It comes before `Planned`."""

    carries_on: bool
    upgraded: bool

    def note(self, draws: int) -> str | None:
        """For the result, given the draws in the journal. An ordinary recovery needs none."""
        if self.carries_on and not self.upgraded:
            return None
        if self.carries_on:
            return (
                f"After an upgrade the job carried on from its first {draws:,} draws, since this "
                "release makes the same ones."
            )
        event = "an upgrade" if self.upgraded else "an interruption"
        return (
            f"After {event} the job started again and discarded its first {draws:,} draws, since "
            "it could not confirm that the new plan makes the same ones."
        )


@dataclass(frozen=True)
class _Excerpt:
    """Enough of a batch to recognise it."""

    rows: int
    counts: Mapping[str, int]
    first_draws: Matrix

    def matches(self, batch: Batch) -> bool:
        # A journal from an earlier release may lack a count, such as that of the rounds.
        if self.rows != len(batch.draws) or not self.counts.items() <= batch.counts.items():
            return False
        if not self.rows:
            return True
        error = np.abs(batch.draws[: len(self.first_draws)] - self.first_draws)
        spread = np.subtract(*np.quantile(self.first_draws, [0.84, 0.16], axis=0)) / 2
        return bool((error <= _ROUNDING * spread).all())


@dataclass(frozen=True)
class EarlierAttempt:
    """What a new plan is compared with."""

    plan: Plan
    upgraded: bool
    checkpointed: bool
    opening: Sequence[_Excerpt]
    first_draws: Matrix | None

    @classmethod
    def of(cls, journal: Journal) -> Self | None:
        """None if the journal has no batch."""
        plan, position = journal.plan, journal.position
        if plan is None or not position.batches:
            return None
        opening: list[_Excerpt] = []
        for rows, counts, first_draws in journal.excerpts(_COMPARED_DRAWS):
            opening.append(_Excerpt(rows, counts, first_draws))
            if len(opening) == _COMPARED_BATCHES or sum(x.rows for x in opening) >= _COMPARED_DRAWS:
                break
        first = next(blocks(journal.chunks(), _RETURNED_VALUES), None)
        return cls(plan, journal.build != this_build(), bool(position.checkpoint), opening, first)

    def is_continued_by(self, plan: Plan, batches: Iterator[Batch]) -> bool:
        """Whether the new plan is this one. Few of its `batches` are taken, or none."""
        earlier = self.plan
        if plan.method != earlier.method:
            return False
        # Another release may digest the same data differently. There, the draws decide.
        if not self.upgraded and plan.fingerprint != earlier.fingerprint:
            raise FusionError(
                "the job or its data changed after its first draws were made, so it cannot be "
                "resumed; run it again from the start"
            )
        if (plan.names, plan.guarantee) != (earlier.names, earlier.guarantee):
            return False
        if self.checkpointed:
            # The first stages say nothing of how other code would read the latest checkpoint.
            return not self.upgraded
        if self.upgraded and not any(excerpt.rows for excerpt in self.opening):
            return False
        return all(
            (batch := next(batches, None)) is not None and excerpt.matches(batch)
            for excerpt in self.opening
        )
