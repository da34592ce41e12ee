"""The driver's loop: it commits batches, enforces the time limit and retries after a crash."""

from __future__ import annotations

import logging
import math
import secrets
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import replace
from functools import partial

from mcfusion_coordinator.run.event_queue import EventQueue, Message
from mcfusion_coordinator.run.journal import Journal
from mcfusion_coordinator.run.progress import (
    MOVING,
    RECOVERING,
    RECOVERING_FROM_HANG,
    Outgrown,
    Progress,
    Stage,
)
from mcfusion_coordinator.run.recorder import RunRecorder
from mcfusion_coordinator.run.request import RunRequest
from mcfusion_coordinator.run.resuming import EarlierAttempt, this_build
from mcfusion_core.errors import FusionError
from mcfusion_core.job.schema import Job
from mcfusion_core.results.document import Plan, Summary
from mcfusion_core.runtime.events import Batch, Planned
from mcfusion_workers.io.access import Access
from mcfusion_workers.runtime.handle import Hung, Lost

logger = logging.getLogger("mcfusion.cluster")

TICK = 0.1
"""Seconds between checks of the time limit and of cancellation."""
MOST_LOSSES = 4
"""A job fails once it has lost a process this often with no batch committed in between."""
# Seconds that an abandoned attempt gets to clean up, and the shortest timeout of a check.
_GRACE = 2.0


class Cluster(ABC):
    """Somewhere to run jobs. Several threads may use it at once."""

    def __init__(self, startup: float = 0.0) -> None:
        self._startup = startup
        """What it took to start, which the first job reports as its own."""

    @abstractmethod
    def warm(self, groups: int) -> None:
        """Start the processes for this many concurrent jobs, without waiting for them."""

    @abstractmethod
    def ready(self) -> bool:
        """Whether a job could start now."""

    @abstractmethod
    def _attempt(self, request: RunRequest, queue: EventQueue) -> None:
        """Start up, then put the stage `planning` and each of the request's events in `queue`.

        Raises `Lost` if a process dies, after which the driver makes another attempt.
        """

    def check(
        self,
        job: Job,
        access: Access,
        timeout: float | None = None,
        on_progress: Callable[[Progress], None] | None = None,
    ) -> Plan:
        """Read the data and plan, without sampling. Start-up does not count against `timeout`."""
        # Giving up kills the actors, and replacing them takes longer than a short wait.
        limit = max(job.max_seconds if timeout is None else timeout, _GRACE)
        plan, deadline = None, math.inf
        with closing(self._messages(_seeded(job, None), access, None)) as messages:
            for message in messages:
                match message:
                    case Planned(planned):
                        plan = planned
                    case Stage(name):
                        deadline = time.monotonic() + (limit if name == "planning" else math.inf)
                        if on_progress is not None:
                            on_progress(message.progress(0, job.draws))
                    case _ if time.monotonic() > deadline:
                        break
        if plan is None:
            raise FusionError(
                f"reading the data and planning took more than {limit:.3g} s; "
                "simplify the job or raise `max_seconds`"
            )
        return plan

    def run(
        self,
        job: Job,
        access: Access,
        journal: Journal,
        on_progress: Callable[[Progress], None] | None = None,
        cancel: threading.Event | None = None,
    ) -> Summary:
        """Run the job from where its journal ends. The draws are in the journal afterwards.

        Args:
            job: Without a seed, it takes the journal's, or else a random one.
            access: Where the job's paths start, and what it may read.
            journal: Empty for a new job, or as an earlier run of the same job left it.
            on_progress: Called in this thread, several times a second.
            cancel: Set it from any thread to stop the job and keep its draws.

        Returns:
            The summary. If the job was cancelled or ran out of time, it is incomplete and its
            `stop_reason` says why. If that was before planning ended, it has no parameters.
        """
        cancel = cancel or threading.Event()
        return self.sample(job, access, journal, on_progress, cancel).summary(cancel.is_set())

    def sample(
        self,
        job: Job,
        access: Access,
        journal: Journal,
        on_progress: Callable[[Progress], None] | None,
        cancel: threading.Event,
    ) -> RunRecorder:
        """`run` without its summary, which reads every draw."""
        job = _seeded(job, journal.plan)
        startup, self._startup = self._startup, 0.0
        recorder = RunRecorder(job, journal, startup, on_progress)
        # Before any worker starts, and so as part of the start-up. A server has it already.
        this_build()
        if not journal.finished and not cancel.is_set():
            with closing(self._messages(job, access, journal)) as messages:
                for message in messages:
                    recorder.take(message)
                    nothing_left = isinstance(message, Stage) and journal.finished
                    if cancel.is_set() or recorder.out_of_time or nothing_left:
                        break
        if (plan := journal.plan) is not None and not journal.finished:
            journal.record(plan)
        return recorder

    def _messages(
        self, job: Job, access: Access, journal: Journal | None
    ) -> Generator[Message | None, None, None]:
        """The messages of every attempt until one ends, with a None at least every `TICK`.

        Without a journal, the job is only planned.
        """
        # The other processes have working directories of their own.
        access = replace(access, base=access.base.absolute())
        losses = 0
        while True:
            request = RunRequest(job, access, None)
            if journal is not None:
                request = RunRequest(job, access, journal.position, EarlierAttempt.of(journal))
            queue = EventQueue(partial(self._attempt, request))
            try:
                while (messages := queue.take(TICK)) is not None:
                    if any(isinstance(message, Batch) for message in messages):
                        losses = 0
                    yield from messages
                    yield None
                return
            except Outgrown:
                stage = MOVING
            except Lost as loss:
                losses += 1
                stage = RECOVERING_FROM_HANG if isinstance(loss, Hung) else RECOVERING
                logger.info("lost a process, %d in a row: %s", losses, loss)
                if losses == MOST_LOSSES:
                    raise FusionError(
                        f"the job's processes died or hung {losses} times in a row, most likely "
                        "for lack of memory or from a crash in a `python` entry; use more shards "
                        "or memory"
                    ) from loss
            except MemoryError as error:
                raise FusionError("ran out of memory; use more shards or fewer draws") from error
            finally:
                queue.abandon(_GRACE)
            yield stage


def _seeded(job: Job, earlier: Plan | None) -> Job:
    if job.seed is not None:
        return job
    # Below 2⁵³, so that it survives every reader of JSON.
    return job.model_copy(update={"seed": earlier.seed if earlier else secrets.randbits(53)})
