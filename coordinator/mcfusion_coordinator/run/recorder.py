"""One run's book-keeping: from messages to the journal, the clocks, progress and the summary."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable

from mcfusion_coordinator.run.event_queue import Message
from mcfusion_coordinator.run.journal import Journal
from mcfusion_coordinator.run.progress import RECOVERING_FROM_HANG, Progress, Stage
from mcfusion_coordinator.run.resuming import Resumed, this_build
from mcfusion_core.job.schema import Job
from mcfusion_core.results.document import Plan, Seconds, StopReason, Summary
from mcfusion_core.results.summary import summarise
from mcfusion_core.runtime.events import Batch, Finished, Planned

logger = logging.getLogger("mcfusion.cluster")

# Seconds between progress reports within one stage.
_REPORT_EVERY = 0.1


class RunRecorder:
    def __init__(
        self,
        job: Job,
        journal: Journal,
        startup: float,
        on_progress: Callable[[Progress], None] | None,
    ) -> None:
        self._job, self._journal, self._on_progress = job, journal, on_progress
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
            summary.stop_reason = _stop_reason(job, summary.draws, cancelled)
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


def _stop_reason(job: Job, draws: int, cancelled: bool) -> StopReason:
    made = f"{draws:,} of {job.draws:,} draws"
    if cancelled:
        return StopReason(code="cancelled", message=f"the job was cancelled after {made}.")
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
