"""From the body of a submission to a job in the queue, or to a refusal."""

from __future__ import annotations

import asyncio
import hashlib
import json
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

from anyio import CapacityLimiter, move_on_after, sleep, to_thread

from mcfusion.service import monitoring
from mcfusion.service.faults import RETRY_AFTER, Refusal, require_room
from mcfusion.service.queue.runner import Runner
from mcfusion.service.settings import Settings
from mcfusion.service.sites.enrolment import Enrolment
from mcfusion.service.store import Store, Submission
from mcfusion_coordinator.run.driver import Cluster, seeded
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import InvalidInput, WaitingForSites
from mcfusion_core.job.parsing import decode_job, parse_job
from mcfusion_core.job.schema import Job

log = logging.getLogger(__name__)

_WARM_UP_JOB = {"sub_posteriors": [{"kind": "density", "log_density": "-x^2"}]}
# The first start after an installation compiles the kernels.
_WARM_UP_SECONDS = 120


class Admission:
    """Plans a job as it is submitted, to refuse at once what would fail later."""

    def __init__(
        self,
        settings: Settings,
        store: Store,
        cluster: Cluster,
        runner: Runner,
        enrolment: Enrolment,
    ) -> None:
        self.warm = threading.Event()
        """Set once a first job has been planned."""
        self._settings, self._store, self._cluster, self._runner = settings, store, cluster, runner
        self._enrolment = enrolment
        self._parsing = CapacityLimiter(8)
        self._checking = ThreadPoolExecutor(settings.max_checking)
        self._enqueueing = threading.Lock()

    def start(self) -> None:
        warm_up = self._checking.submit(self._plan, parse_job(_WARM_UP_JOB), _WARM_UP_SECONDS)
        warm_up.add_done_callback(lambda _: self.warm.set())

    def close(self) -> None:
        self._checking.shutdown(wait=False, cancel_futures=True)

    async def submit(self, body: bytes, key: str | None) -> str:
        """The id of the new job, or of the one that was submitted with this idempotency key."""
        submission = await to_thread.run_sync(self._read, body, key, limiter=self._parsing)
        if earlier := await to_thread.run_sync(self._repeat_or_room, submission):
            return earlier
        predicted = await self._check(submission.job) if self._runner.health.up else None
        self._enrolment.require_sites_of(submission.job)
        return await to_thread.run_sync(self._enqueue, submission, predicted)

    def _read(self, body: bytes, key: str | None) -> Submission:
        document = cast(dict[str, Any], decode_job(body))
        job = seeded(parse_job(document))
        digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
        if (limit := self._settings.max_seconds) is not None and job.max_seconds > limit:
            if "max_seconds" in document:
                raise InvalidInput(f"this server allows at most {limit:g}; lower it", "max_seconds")
            job, document = self._settings.within_limit(job), document | {"max_seconds": limit}
        text = json.dumps(document | {"seed": job.seed}, ensure_ascii=False)
        return Submission(job, text, digest, key)

    def _repeat_or_room(self, submission: Submission) -> str | None:
        """The id of the job that this one repeats. Otherwise there must be room for it."""
        if submission.key is not None and (earlier := self._store.submitted_with(submission.key)):
            job_id, digest = earlier
            if digest != submission.digest:
                message = "this key was used for a different job; use a new key for each job"
                raise Refusal("conflict", message, "Idempotency-Key")
            return job_id
        if self._store.backlog() >= self._settings.max_running + self._settings.max_queued:
            raise Refusal("queue_full", "the queue is full; try again shortly", headers=RETRY_AFTER)
        require_room(self._settings.state_folder, len(submission.document))
        return None

    async def _check(self, job: Job) -> float | None:
        """The predicted seconds, if planning ends in time. Otherwise the run reports any error."""
        seconds = self._settings.check_seconds
        if not seconds or any(entry.resources for entry in job.sub_posteriors):
            return None
        with move_on_after(_WARM_UP_SECONDS):
            while not self.warm.is_set():
                await sleep(0.05)
        # A check that has begun keeps its thread after we stop waiting, so their number is bounded.
        planning = asyncio.wrap_future(self._checking.submit(self._plan, job, seconds))
        with suppress(TimeoutError):
            return await asyncio.wait_for(planning, seconds)
        return None

    def _plan(self, job: Job, seconds: float) -> float | None:
        try:
            if job.sites:
                self._try_first_round(job, seconds)
                return None
            return self._cluster.check(job, self._runner.access, seconds).predicted_seconds
        except InvalidInput:
            raise
        except Exception as error:
            log.info("a check gave no answer: %s", error)
            return None

    def _try_first_round(self, job: Job, seconds: float) -> None:
        """A job with sites has no plan yet, but most faults show before they are first asked."""
        brief = job.model_copy(update={"max_seconds": seconds})
        with TemporaryDirectory() as folder, suppress(WaitingForSites):
            access = replace(self._runner.access, exchange=Path(folder, "exchange"))
            self._cluster.run(brief, access, Journal(folder))

    def _enqueue(self, submission: Submission, predicted_seconds: float | None) -> str:
        with self._enqueueing:
            if earlier := self._repeat_or_room(submission):
                return earlier
            job_id = self._runner.add(submission, predicted_seconds)
        with monitoring.logging_job(job_id):
            log.info("accepted")
        monitoring.SUBMITTED.inc()
        return job_id
