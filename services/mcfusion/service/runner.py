"""The queue: takes jobs from the store in order, and runs a few at a time."""

from __future__ import annotations

import logging
import sqlite3
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field

from mcfusion.schemas import Fault
from mcfusion.service import logs, metrics
from mcfusion.service.data_root import DataRoot
from mcfusion.service.faults import fault_of
from mcfusion.service.health import HealthMonitor
from mcfusion.service.settings import Settings
from mcfusion.service.store import Outcome, Stop, Store
from mcfusion_coordinator.cluster import Cluster
from mcfusion_coordinator.journal import Journal
from mcfusion_coordinator.progress import Progress

log = logging.getLogger(__name__)

# A job that was running during this many server crashes is failed, as their likely cause.
MAX_CRASHES = 10
# The wait before trying the database or the cluster again.
_RETRY_SECONDS = 1.0


@dataclass
class _Running:
    halt: threading.Event = field(default_factory=threading.Event)
    progress: Progress | None = None

    def report(self, progress: Progress) -> None:
        self.progress = progress


class Runner:
    """The store is the only record of the queue, so a restart forgets nothing."""

    def __init__(self, settings: Settings, store: Store, cluster: Cluster) -> None:
        self.access = DataRoot(
            settings.data_folder,
            True,
            settings.modules,
            store.own_paths,
            url_prefixes=settings.url_prefixes,
        )
        self.stopping = threading.Event()
        self.health = HealthMonitor(cluster, self.stopping)
        self._settings, self._store, self._cluster = settings, store, cluster
        self._running: dict[str, _Running] = {}
        self._changed = threading.Condition()
        self._settling = threading.Lock()
        self._threads = [
            threading.Thread(target=self._work, daemon=True) for _ in range(settings.max_running)
        ]

    def start(self) -> None:
        for job_id, crashes in self._store.recover().items():
            with logs.about(job_id):
                if self._store.stop_asked(job_id):
                    self._honour_stop(job_id)
                elif crashes >= MAX_CRASHES:
                    message = f"the server died {crashes} times during this job; try a smaller one"
                    fault = Fault(code="failed", message=message)
                    self._record(job_id, Outcome("failed", fault=fault))
        for thread in self._threads:
            thread.start()

    def suspend(self, seconds: float) -> None:
        """Halt the running jobs and put them back in the queue, for the next start."""
        with self._changed:
            self.stopping.set()
            for running in self._running.values():
                running.halt.set()
            self._changed.notify_all()
        deadline = time.monotonic() + seconds
        for thread in filter(threading.Thread.is_alive, self._threads):
            thread.join(max(0, deadline - time.monotonic()))

    def wake(self) -> None:
        with self._changed:
            self._changed.notify()

    def progress(self, job_id: str) -> Progress | None:
        running = self._running.get(job_id)
        return running.progress if running else None

    def is_running(self, job_id: str) -> bool:
        return job_id in self._running

    def stop(self, job_id: str, stop: Stop) -> None:
        """Cancel or delete. A running job's own thread does so once the job has halted."""
        self._store.ask_to_stop(job_id, stop)
        with self._changed:
            running = self._running.get(job_id)
        if running:
            running.halt.set()
        else:
            with logs.about(job_id):
                self._honour_stop(job_id)

    def _work(self) -> None:
        while job_id := self._next():
            with logs.about(job_id):
                try:
                    self._run_and_record(job_id)
                except Exception:
                    log.exception("could not be settled; the next start will do that")

    def _next(self) -> str | None:
        with self._changed:
            while not self.stopping.is_set():
                try:
                    if self.health.up and (job_id := self._store.claim()):
                        self._running[job_id] = _Running()
                        return job_id
                except sqlite3.Error as error:
                    log.error("cannot start a job: %s", error)
                self._changed.wait(_RETRY_SECONDS)
        return None

    def _run_and_record(self, job_id: str) -> None:
        running = self._running[job_id]
        try:
            with metrics.JOB_SECONDS.time():
                outcome = self._attempt(job_id, running)
            self._record_with_retries(job_id, outcome, running.progress)
        finally:
            with self._changed:
                # Once it is back in the queue, another thread may have taken it up.
                if self._running.get(job_id) is running:
                    del self._running[job_id]
        if not self.is_running(job_id):
            self._honour_stop(job_id)

    def _attempt(self, job_id: str, running: _Running) -> Outcome:
        try:
            job, journal = self._store.job(job_id), Journal(self._store.folder_of(job_id))
            if not running.halt.is_set():
                log.info("running from batch %d", journal.position.batches)
            summary = self._cluster.run(job, self.access, journal, running.report, running.halt)
        except Exception as error:
            if self._store.stop_asked(job_id):
                return Outcome("cancelled", fault=fault_of(error, self._settings))
            if self._interrupted():
                return Outcome("queued")
            return Outcome("failed", fault=fault_of(error, self._settings))
        if summary.stop_reason is None:
            return Outcome("succeeded", summary)
        kept = summary if summary.parameters else None
        if self._store.stop_asked(job_id):
            return Outcome("cancelled", kept)
        if self._interrupted():
            return Outcome("queued")
        fault = Fault(code="timed_out", message=summary.stop_reason.warning, field="max_seconds")
        return Outcome("failed", kept, fault)

    def _interrupted(self) -> bool:
        """Whether a job's end is no fault of its own, so that it should be tried again."""
        return self.stopping.is_set() or not self._cluster.ready()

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
        status, summary, fault = outcome
        if status == "failed" and summary is None:
            # Nobody can fetch them, and if they filled the disk they would fail the next job too.
            with suppress(OSError):
                self._store.discard_draws(job_id)
        if not self._store.record(job_id, outcome, progress):
            return
        log.info("%s", f"{status}: {fault.message}" if fault else status)
        if status != "queued":
            metrics.FINISHED.labels(status).inc()
        if summary:
            metrics.DRAWS.labels(summary.method, summary.guarantee).inc(summary.draws)

    def _honour_stop(self, job_id: str) -> None:
        """For a job that is not running. It may have run before, and then it keeps its draws."""
        with self._settling:
            stop = self._store.stop_asked(job_id)
            if stop == "delete":
                self._store.purge(job_id)
                log.info("deleted")
            elif stop == "cancel":
                halted = _Running()
                halted.halt.set()
                self._record(job_id, self._attempt(job_id, halted))
