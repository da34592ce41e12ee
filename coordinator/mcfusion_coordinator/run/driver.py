"""The driver: it makes attempts at a job until one ends, and records what they send back."""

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
    NoWorkers,
    Outgrown,
    Progress,
    Stage,
)
from mcfusion_coordinator.run.request import EarlierAttempt, Resumed, RunRequest, this_build
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.analyses import Describe
from mcfusion_core.job.entries import CODE_KEYS
from mcfusion_core.job.schema import Job
from mcfusion_core.results.document import Plan, Seconds, StopReason, Summary
from mcfusion_core.results.summary import summarise
from mcfusion_core.runtime.events import Batch, Described, Finished, Planned
from mcfusion_workers.io.access import Access
from mcfusion_workers.runtime.handle import Hung, Lost
from mcfusion_workers.sites.exchange import Exchange, OpenRound

logger = logging.getLogger("mcfusion.cluster")

TICK = 0.1
"""Seconds between checks of the time limit and of cancellation."""
MOST_LOSSES = 4
"""A job fails once it has lost a process this often with no batch committed in between."""
# Seconds that an abandoned attempt gets to clean up, and the shortest timeout of a check.
_GRACE = 2.0
# Seconds between progress reports within one stage.
_REPORT_EVERY = 0.1


class Cluster(ABC):
    """Somewhere to run jobs. Several threads may use it at once."""

    def __init__(self, startup: float = 0.0) -> None:
        self._startup = startup
        """What it took to start, which the first job reports as its own."""

    def ready(self) -> bool:
        """Whether a job could start now."""
        return True

    def has_worker(self) -> bool:
        """Whether any worker is alive. If none is, it tries to start some."""
        return True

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
        if job.sites:
            raise InvalidInput(
                "a job with `sites` has no plan until they have answered; run it with an exchange"
            )
        # Giving up kills the actors, and replacing them takes longer than a short wait.
        limit = max(job.max_seconds if timeout is None else timeout, _GRACE)
        plan, deadline = None, math.inf
        with closing(self._messages(seeded(job), access, None)) as messages:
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

    def describe(self, job: Job, access: Access) -> Described:
        """Table 1, with no fit. A run of the same job can carry on in the same exchange."""
        job = _with_describe(job)
        try:
            with closing(self._messages(job, access, None, describing=True)) as messages:
                (found,) = (message for message in messages if isinstance(message, Described))
        except OpenRound as open_round:
            raise _exchange(access).post(open_round) from None
        return found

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
            The summary. If the job was cancelled, or ran out of time or of workers, it is
            incomplete and its `stop_reason` says why. If that was before planning ended, it has no
            parameters.

        Raises:
            WaitingForSites: Requests were written to `access.exchange`, and need their replies.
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
        if job.sites:
            job = job.model_copy(update={"seed": _exchange(access).transcript(job).seed})
        job = seeded(job, journal.plan)
        startup, self._startup = self._startup, 0.0
        recorder = RunRecorder(job, journal, startup, on_progress)
        # Before any worker starts, and so as part of the start-up. A server has it already.
        this_build()
        if not journal.finished and not cancel.is_set():
            try:
                with closing(self._messages(job, access, journal)) as messages:
                    for message in messages:
                        recorder.take(message)
                        nothing_left = isinstance(message, Stage) and journal.finished
                        if cancel.is_set() or recorder.out_of_time or nothing_left:
                            break
            except OpenRound as open_round:
                journal.discard_batches()
                raise _exchange(access).post(open_round) from None
            except NoWorkers as error:
                if not journal.position.draws:
                    raise
                recorder.failure = error
        if (plan := journal.plan) is not None and not journal.finished:
            journal.record(plan)
        return recorder

    def _messages(
        self, job: Job, access: Access, journal: Journal | None, describing: bool = False
    ) -> Generator[Message | None, None, None]:
        """The messages of every attempt until one ends, with a None at least every `TICK`.

        Without a journal, the job is only planned.
        """
        # The other processes have working directories of their own.
        access = replace(access, base=access.base.absolute())
        losses = 0
        while True:
            transcript = _exchange(access).transcript(job) if job.sites else None
            request = RunRequest(job, access, None, transcript=transcript, describing=describing)
            if journal is not None and job.sites:
                # Rounds are numbered from the job's start, and the sites' replies remake any draws.
                journal.discard_batches()
                request = RunRequest(job, access, journal.position, transcript=transcript)
            elif journal is not None:
                request = RunRequest(job, access, journal.position, EarlierAttempt.of(journal))
            queue, started = EventQueue(partial(self._attempt, request)), False
            try:
                while (messages := queue.take(TICK)) is not None:
                    if any(isinstance(message, Batch) for message in messages):
                        losses = 0
                    started |= any(isinstance(x, Stage) and x.name == "planning" for x in messages)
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
                    raise _given_up(job, loss, started) from loss
            except MemoryError as error:
                raise FusionError("ran out of memory; use more shards or fewer draws") from error
            finally:
                queue.abandon(_GRACE)
            yield stage


class RunRecorder:
    """One run's book-keeping: from messages to the journal, the clocks, progress and summary."""

    def __init__(
        self,
        job: Job,
        journal: Journal,
        startup: float,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        self._job, self._journal, self._on_progress = job, journal, on_progress
        self.failure: NoWorkers | None = None
        self._stage = Stage("starting")
        self._startup, self._sampling = startup, journal.seconds
        self._ticked = self._reported = time.monotonic()
        # The draws and the time when sampling last began, to measure its rate from.
        self._origin = 0, 0.0
        self._resumed: Resumed | None = None
        self._report()

    @property
    def out_of_time(self) -> bool:
        # With every draw made, the closing diagnostics get as long again, so as not to waste them.
        grace = 2 if self._journal.position.draws >= self._job.draws else 1
        return self._sampling > grace * self._job.max_seconds

    def take(self, message: Message | None) -> None:
        """Record a message. None only advances the clock."""
        now, stage = time.monotonic(), self._stage
        if stage.name in ("planning", "sampling"):
            self._sampling += now - self._ticked
        else:
            self._startup += now - self._ticked
        self._ticked = now
        match message:
            case Stage():
                self._stage = message
                if message is RECOVERING_FROM_HANG:
                    # Waiting for a hung process does not count against `max_seconds`.
                    self._startup += self._sampling - self._journal.seconds
                    self._sampling = self._journal.seconds
            case Resumed():
                self._resumed = message
            case Planned(plan):
                self._begin(plan)
            case Batch():
                self._journal.append(message, self._sampling)
                if message.outline:
                    self._journal.record(message.outline)
            case Finished(plan):
                self._journal.record(plan, finished=True)
        urgent = self._stage != stage or isinstance(message, Finished)
        if urgent or now - self._reported >= _REPORT_EVERY:
            self._reported = now
            self._report()

    def summary(self, cancelled: bool) -> Summary:
        journal, job = self._journal, self._job
        plan, complete = journal.plan, journal.finished
        sampling = journal.seconds if complete else self._sampling
        summary = summarise(
            plan or _unplanned(job),
            journal.chunks,
            journal.position.counts,
            Seconds(startup=self._startup, sampling=sampling),
            complete,
        )
        summary.notes += journal.notes
        if not complete:
            summary.stop_reason = _stop_reason(job, summary.draws, cancelled, self.failure)
            summary.warnings.append(summary.stop_reason.warning)
        return summary

    def _begin(self, plan: Plan) -> None:
        journal, resumed, self._resumed = self._journal, self._resumed, None
        note = resumed.note(journal.position.draws) if resumed else None
        if resumed and not resumed.carries_on:
            if resumed.upgraded:
                # The lost work was no fault of the job's, so it gets its time back.
                self._sampling -= journal.seconds
            journal.discard_batches()
        if note:
            logger.info("%s", note)
        journal.record(plan, build=this_build(), note=note)
        self._stage = Stage("sampling", note)
        self._origin = self._journal.position.draws, self._sampling

    def _report(self) -> None:
        if self._on_progress is None:
            return
        position, stage = self._journal.position, self._stage
        progress = stage.progress(position.draws, self._job.draws)
        if position.counts.get("proposals"):
            progress.acceptance = position.counts.get("accepted", 0) / position.counts["proposals"]
        draws, seconds = position.draws - self._origin[0], self._sampling - self._origin[1]
        if stage.name == "sampling" and draws > 0 and seconds > 0:
            progress.rate = draws / seconds
            progress.seconds_left = (self._job.draws - position.draws) / progress.rate
        self._on_progress(progress)


def _exchange(access: Access) -> Exchange:
    if access.exchange is None:
        raise InvalidInput(
            "a job with `sites` needs a folder for their messages; give `--exchange DIR`, or from "
            "Python `exchange=`"
        )
    return Exchange(access.exchange)


def _with_describe(job: Job) -> Job:
    """A job that asks for Table 1 already stays as it is, and so is the same study at its sites."""
    if not any(entry.kind == "regression" for entry in job.sub_posteriors):
        raise InvalidInput("only a `regression` entry has rows to describe; add one")
    if job.analyses.describe:
        return job
    analyses = job.analyses.model_copy(update={"describe": Describe()})
    return job.model_copy(update={"analyses": analyses})


def _given_up(job: Job, loss: Lost, started: bool) -> NoWorkers:
    """`started` says that the processes of the last attempt got as far as the job."""
    cure = "see Ray's logs and the system's for what ended them"
    # These are the words of Ray's memory monitor.
    if "low on memory" in str(loss):
        cure = "Ray ended them for lack of memory, so use more shards or memory"
    elif started and any(entry.kind in CODE_KEYS for entry in job.sub_posteriors):
        cure = f"look for a crash in the entries' Python code, or {cure}"
    when = "" if started else ", the last time while starting"
    return NoWorkers(f"the job's workers died or hung {MOST_LOSSES} times in a row{when}; {cure}")


def _stop_reason(job: Job, draws: int, cancelled: bool, failure: NoWorkers | None) -> StopReason:
    made = f"{draws:,} of {job.draws:,} draws"
    if cancelled:
        return StopReason(code="cancelled", message=f"the job was cancelled after {made}.")
    if failure is not None:
        return StopReason(code="no_workers", message=f"the job stopped at {made}: {failure}.")
    return StopReason(
        code="timed_out",
        message=f"the {job.max_seconds:g} s allowed ran out after {made}; "
        "raise `max_seconds` or ask for fewer draws.",
    )


def _unplanned(job: Job) -> Plan:
    """For a job that was stopped before it had a plan, and so can promise nothing."""
    return Plan(
        method=job.method,
        guarantee="approximate",
        seed=job.seed or 0,
        reason="The job was stopped before it was planned.",
        names=[],
        predicted_seconds=0,
        fingerprint="",
    )


def seeded(job: Job, earlier: Plan | None = None) -> Job:
    """With its own seed, or else that of its earlier plan, or else a random one."""
    if job.seed is not None:
        return job
    # Below 2⁵³, so that it survives every reader of JSON.
    return job.model_copy(update={"seed": earlier.seed if earlier else secrets.randbits(53)})
