"""The queue: starts the jobs that the scheduler picks, and records how they end."""

from __future__ import annotations

import logging
import math
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace

from mcfusion.schemas import Fault, Waiting
from mcfusion.service import monitoring
from mcfusion.service.faults import fault_of
from mcfusion.service.queue.scheduling import Lane, Scheduler
from mcfusion.service.settings import Settings
from mcfusion.service.store import Outcome, QueuedJob, Stop, Store, Submission
from mcfusion_coordinator.run.driver import Cluster
from mcfusion_coordinator.run.progress import Progress
from mcfusion_coordinator.run.request import this_build
from mcfusion_core.errors import FusionError, WaitingForSites
from mcfusion_workers.io.access import Access

log = logging.getLogger(__name__)

# A job that was running during this many server crashes is failed, as their likely cause.
MAX_CRASHES = 10
# The wait before trying the database or the cluster again.
_RETRY_SECONDS = 1.0
# Seconds between probes, and without an answer before the cluster counts as down.
_PROBE_SECONDS = 0.5
_DOWN_AFTER_SECONDS = 10.0


@dataclass
class _Running:
    job: QueuedJob
    lane: Lane
    thread: threading.Thread
    halt: threading.Event = field(default_factory=threading.Event)
    progress: Progress | None = None
    began: float = math.inf
    """When its processes were ready."""

    def report(self, progress: Progress) -> None:
        self.progress = progress
        if progress.stage not in ("starting", "compiling"):
            self.began = min(self.began, time.monotonic())


class HealthMonitor:
    """Whether the cluster answers. A thread asks, since a call to a lost head may never return."""

    def __init__(self, cluster: Cluster, stopping: threading.Event) -> None:
        self._answered = time.monotonic()
        self._refused = False
        self.has_worker = True
        threading.Thread(target=self._ask, args=(cluster, stopping), daemon=True).start()

    @property
    def silence(self) -> float:
        """Seconds since the cluster last answered."""
        return time.monotonic() - self._answered

    @property
    def up(self) -> bool:
        return not self._refused and self.silence < _DOWN_AFTER_SECONDS

    def _ask(self, cluster: Cluster, stopping: threading.Event) -> None:
        while not stopping.wait(_PROBE_SECONDS):
            self._refused = not cluster.ready()
            if not self._refused:
                self._answered = time.monotonic()
                self.has_worker = cluster.has_worker()


class Runner:
    """The store is the only record of the queue, so a restart forgets nothing."""

    def __init__(self, settings: Settings, store: Store, cluster: Cluster) -> None:
        # Taken now, since by the first job an upgrade may have replaced the files.
        this_build()
        self.access = Access(
            settings.data_folder, True, settings.modules, settings.url_prefixes, store.private_paths
        )
        self.stopping = threading.Event()
        self.health = HealthMonitor(cluster, self.stopping)
        self._settings, self._store, self._cluster = settings, store, cluster
        self._scheduler = Scheduler(settings.max_running, settings.quick_limit)
        self._running: dict[str, _Running] = {}
        self._expected_seconds: dict[str, float] = {}
        self._changed = threading.Condition()
        self.purging = threading.Lock()
        """Held while a job is deleted."""

    def start(self) -> None:
        """Returns at once, so that no stored job can keep the server from starting."""
        threading.Thread(target=self._dispatch, daemon=True).start()

    def suspend(self, seconds: float) -> None:
        """Halt the running jobs and put them back in the queue, for the next start."""
        with self._changed:
            self.stopping.set()
            halted = list(self._running.values())
            self._changed.notify_all()
        for running in halted:
            running.halt.set()
            # Now, since a long summary may outlast the process, which would look like a crash.
            with suppress(sqlite3.Error):
                self._store.record(running.job.id, Outcome("queued"), running.progress)
        deadline = time.monotonic() + seconds
        for running in halted:
            running.thread.join(max(0, deadline - time.monotonic()))

    def add(self, submission: Submission, predicted_seconds: float | None) -> str:
        """Queue a new job, and return its id."""
        with self._changed:
            job_id = self._store.add(submission)
            if predicted_seconds is not None:
                self._expected_seconds[job_id] = predicted_seconds
            self._changed.notify()
        return job_id

    def wake(self) -> None:
        """A job may have become ready to start."""
        with self._changed:
            self._changed.notify()

    def progress(self, job_id: str) -> Progress | None:
        running = self._running.get(job_id)
        return running.progress if running else None

    def stop(self, job_id: str, stop: Stop) -> None:
        """Cancel or delete. If the job is running or has draws to summarise, that takes a while."""
        self._store.ask_to_stop(job_id, stop)
        with monitoring.logging_job(job_id):
            with self._changed:
                if running := self._running.get(job_id):
                    running.halt.set()
                    return
                self._expected_seconds.pop(job_id, None)
                has_begun = self._store.folder_of(job_id).exists()
                if stop == "cancel" and (not has_begun or self._store.waiting_for(job_id)):
                    self._record(job_id, Outcome("cancelled"))
                self._changed.notify()
            self._purge_if_asked(job_id)

    def _dispatch(self) -> None:
        recovered = False
        while not self.stopping.is_set():
            try:
                if not recovered:
                    self._recover()
                    recovered = True
                with self._changed:
                    self._halt_slow_jobs()
                    if not self._start_next():
                        self._changed.wait(_RETRY_SECONDS)
            except Exception as error:
                log.error("cannot start a job: %s", error)
                self.stopping.wait(_RETRY_SECONDS)

    def _recover(self) -> None:
        for job_id, crashes in self._store.recover().items():
            with monitoring.logging_job(job_id), _logging_failure():
                if self._store.stop_asked(job_id) == "delete":
                    self._purge_if_asked(job_id)
                elif crashes >= MAX_CRASHES:
                    message = f"the server died {crashes} times during this job; try a smaller one"
                    self._record(job_id, self._failure(job_id, FusionError(message)))

    def _halt_slow_jobs(self) -> None:
        overdue = time.monotonic() - self._scheduler.quick_seconds
        for job_id, running in self._running.items():
            if running.lane == "quick" and running.began < overdue:
                self._expected_seconds[job_id] = math.inf
                running.halt.set()

    def _start_next(self) -> bool:
        waiting = [
            job
            for job in self._store.waiting()
            if job.id not in self._running and (job.cancelled or self.health.up)
        ]
        lanes = {running.job: running.lane for running in self._running.values()}
        chosen = self._scheduler.next(waiting, lanes, self._expected_seconds)
        if chosen is None or self.stopping.is_set():
            return False
        job, lane = chosen
        if job.id in self._running:
            self._running[job.id].lane = lane
        elif self._store.claim(job.id):
            thread = threading.Thread(target=self._work, args=(job.id,), daemon=True)
            running = self._running[job.id] = _Running(job, lane, thread)
            if job.cancelled:
                running.halt.set()
            thread.start()
        return True

    def _work(self, job_id: str) -> None:
        running = self._running[job_id]
        with monitoring.logging_job(job_id), _logging_failure():
            try:
                with monitoring.JOB_SECONDS.time():
                    outcome = self._attempt(job_id, running)
                self._record_with_retries(job_id, outcome, running.progress)
            finally:
                with self._changed:
                    del self._running[job_id]
                    self._changed.notify()
            self._purge_if_asked(job_id)

    def _attempt(self, job_id: str, running: _Running) -> Outcome:
        try:
            job = self._settings.within_limit(self._store.job(job_id))
            journal = self._store.journal(job_id)
            if not running.halt.is_set():
                log.info("running from batch %d", journal.position.batches)
            access = replace(self.access, exchange=self._store.exchange_of(job_id))
            recorder = self._cluster.sample(job, access, journal, running.report, running.halt)
            stop = self._store.stop_asked(job_id)
            if stop == "delete":
                return Outcome("cancelled")
            if not (journal.finished or stop) and self._interrupted(running):
                return Outcome("queued")
            summary = recorder.summary(cancelled=bool(stop))
        except WaitingForSites as waiting:
            return Outcome("queued", waiting=Waiting(round=waiting.round, sites=[*waiting.sites]))
        except Exception as error:
            if self._interrupted(running) and not self._store.stop_asked(job_id):
                return Outcome("queued")
            return self._failure(job_id, error)
        if summary.stop_reason is None:
            return Outcome("succeeded", summary)
        kept = summary if summary.parameters else None
        if stop:
            return Outcome("cancelled", kept)
        if recorder.failure is not None:
            return Outcome("failed", kept, fault_of(recorder.failure, self._settings))
        fault = Fault(code="timed_out", message=summary.stop_reason.warning, field="max_seconds")
        return Outcome("failed", kept, fault)

    def _failure(self, job_id: str, error: Exception) -> Outcome:
        fault = fault_of(error, self._settings)
        return Outcome("cancelled" if self._store.stop_asked(job_id) else "failed", fault=fault)

    def _interrupted(self, running: _Running) -> bool:
        """Whether a job's end is no fault of its own, so that it should be tried again."""
        return running.halt.is_set() or self.stopping.is_set() or not self._cluster.ready()

    def _record_with_retries(
        self, job_id: str, outcome: Outcome, progress: Progress | None
    ) -> None:
        while True:
            try:
                return self._record(job_id, outcome, progress)
            except sqlite3.Error as error:
                if self.stopping.wait(_RETRY_SECONDS):
                    raise
                fault = fault_of(error, self._settings)
                if outcome.summary is not None:
                    outcome = Outcome("failed", fault=fault)

    def _record(self, job_id: str, outcome: Outcome, progress: Progress | None = None) -> None:
        status, summary, fault, waiting = outcome
        if status == "failed" and summary is None:
            # Nobody can fetch them, and if they filled the disk they would fail the next job too.
            with suppress(OSError):
                self._store.discard_draws(job_id)
        if not self._store.record(job_id, outcome, progress):
            return
        detail = fault.message if fault else waiting and waiting.in_words()
        log.info("%s", f"{status}: {detail}" if detail else status)
        if status != "queued":
            self._expected_seconds.pop(job_id, None)
            monitoring.FINISHED.labels(status).inc()
        if summary:
            monitoring.DRAWS.labels(summary.method, summary.guarantee).inc(summary.draws)

    def _purge_if_asked(self, job_id: str) -> None:
        with self.purging:
            if self._store.stop_asked(job_id) == "delete":
                self._store.purge(job_id)
                log.info("deleted")


@contextmanager
def _logging_failure() -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception("could not be settled; the next start will do that")
