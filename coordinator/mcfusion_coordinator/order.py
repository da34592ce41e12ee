"""One attempt at a job, as it is carried out in this process or in a coordinator actor."""

from __future__ import annotations

from dataclasses import dataclass

from mcfusion_coordinator.feed import Feed
from mcfusion_core.crew import Crew
from mcfusion_core.events import Planned, Position
from mcfusion_core.job.schema import Job
from mcfusion_workers.access import Access
from mcfusion_workers.loading import load


@dataclass(frozen=True)
class Order:
    job: Job
    access: Access
    position: Position | None
    """Where to sample from. None asks only for the plan."""

    @property
    def kinds(self) -> set[str]:
        return {entry.kind for entry in self.job.sub_posteriors}

    def carry_out(self, crew: Crew, feed: Feed) -> None:
        # Not at the top, since a driver makes orders but has no use for the kernels.
        from mcfusion_core import engine

        load(self.job, crew, self.access)
        if self.position is None:
            feed.put(Planned(engine.check(self.job, crew)))
            return
        for event in engine.run(self.job, crew, self.position):
            feed.put(event)
