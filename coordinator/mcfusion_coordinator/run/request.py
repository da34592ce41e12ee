"""One attempt at a job, as it is carried out in this process or in a coordinator actor."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

from mcfusion_coordinator.run.resuming import EarlierAttempt, Resumed
from mcfusion_core.job.schema import Job
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.events import Batch, Event, Planned, Position
from mcfusion_core.runtime.executor import Executor
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import kinds_of, load


@dataclass(frozen=True)
class RunRequest:
    job: Job
    access: Access
    position: Position | None
    """Where to sample from. None asks only for the plan."""
    earlier: EarlierAttempt | None = None
    """What made the batches before `position`."""

    @property
    def kinds(self) -> set[str]:
        return kinds_of(self.job)

    def events(self, executor: Executor) -> Generator[Event | Resumed, None, None]:
        """Load the data; then yield `Planned` and, if sampling, each `Batch` and `Finished`."""
        # Not at the top, since a driver makes requests but has no use for the kernels.
        from mcfusion_core import engine

        load_data = partial(load, access=self.access)
        if self.position is None:
            yield Planned(engine.check(self.job, executor, load_data))
            return
        resumed: list[Resumed] = []

        def carries_on(plan: Plan, batches: Iterator[Batch]) -> bool:
            if self.earlier is not None:
                resumed.append(self.earlier.compare(plan, batches))
            return all(one.carries_on for one in resumed)

        stored = self.earlier.first_draws if self.earlier else None
        events = engine.run(self.job, executor, load_data, self.position, carries_on, stored)
        with closing(events):
            planned = next(events)
            yield from resumed
            yield planned
            yield from events
