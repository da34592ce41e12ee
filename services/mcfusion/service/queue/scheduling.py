"""Which waiting job starts next.

Jobs take the regular slots in the order of their submission. While those are full, one more slot
runs the jobs that may be quick. A job that turns out slow there goes back to its place in the
queue, and keeps its draws.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from mcfusion.service.store import QueuedJob

Lane = Literal["regular", "quick", "cancelling"]
"""`cancelling` only summarises the draws that a cancelled job made before it came to wait."""

SUSPECT_CRASHES = 2
"""Jobs that were in this many server crashes run one at a time, so only the cause collects more."""


@dataclass(frozen=True)
class Scheduler:
    regular_slots: int
    quick_seconds: float
    """How long a job may have the extra slot. With 0 there is none."""

    def next(
        self,
        waiting: Sequence[QueuedJob],
        running: Mapping[QueuedJob, Lane],
        expected_seconds: Mapping[str, float],
    ) -> tuple[QueuedJob, Lane] | None:
        """One job to start, or to move from the quick lane to a regular slot."""
        lanes = list(running.values())
        if any(job.crashes >= SUSPECT_CRASHES for job in running):
            waiting = [job for job in waiting if job.crashes < SUSPECT_CRASHES]
        if "cancelling" not in lanes and (cancelled := [job for job in waiting if job.cancelled]):
            return cancelled[0], "cancelling"
        waiting = [job for job in waiting if not job.cancelled]
        if lanes.count("regular") < self.regular_slots:
            candidates = [*waiting, *(job for job in running if running[job] == "quick")]
            return (min(candidates, key=lambda job: job.number), "regular") if candidates else None
        if "quick" in lanes or not self.quick_seconds:
            return None

        def seconds(job: QueuedJob) -> float:
            return expected_seconds.get(job.id, self.quick_seconds)

        quickest = min(waiting, key=seconds, default=None)
        return (quickest, "quick") if quickest and seconds(quickest) <= self.quick_seconds else None
