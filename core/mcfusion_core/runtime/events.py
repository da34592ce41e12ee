"""What a running job reports, and what it needs in order to resume."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Plan, Table

Checkpoint = Mapping[str, NDArray[Any]]


@dataclass(frozen=True)
class Planned:
    """Tuning is over. Always the first event, of a resumed job too."""

    outline: Plan


@dataclass(frozen=True)
class Batch:
    """One unit of committed work: a batch of proposals, or a stage of `smc`."""

    draws: Matrix
    """Shape (n, d), where n may be 0."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """This batch's alone: `proposals`, `rho_accepted`, `accepted` and a method's own."""
    checkpoint: Checkpoint = field(default_factory=dict)
    """Numeric arrays that the next batch starts from. Only the latest needs keeping."""
    outline: Plan | None = None
    """The plan with the diagnostics of the draws so far, if they have changed."""


@dataclass(frozen=True)
class Finished:
    """Every draw is made. The outline now has the final diagnostics and warnings."""

    outline: Plan


@dataclass(frozen=True)
class Described:
    """The only event of a job that is described and not fitted."""

    table: Table
    notes: list[str]
    warnings: list[str]


Event = Planned | Batch | Finished | Described


@dataclass(frozen=True)
class Position:
    """How far a job has come: the sum of its committed batches."""

    batches: int = 0
    draws: int = 0
    counts: Mapping[str, int] = field(default_factory=dict)
    checkpoint: Checkpoint = field(default_factory=dict)

    def after(self, batch: Batch) -> Position:
        counts = Counter(self.counts)
        counts.update(batch.counts)
        return Position(
            self.batches + 1, self.draws + len(batch.draws), dict(counts), batch.checkpoint
        )
