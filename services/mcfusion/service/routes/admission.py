"""From the body of a submission to a job in the queue, or to a refusal."""

from __future__ import annotations

import hashlib
import json
import logging
import secrets
from typing import Any, NamedTuple, cast

from anyio import to_thread

from mcfusion.service import logs, metrics
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal, require_room
from mcfusion.service.settings import Settings
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import decode_job, parse_job
from mcfusion_core.job.schema import Job
from mcfusion_core.job.title import title_of

log = logging.getLogger(__name__)

RETRY_AFTER = {"Retry-After": "5"}


class _Submission(NamedTuple):
    job: Job
    seed: int
    document: str
    """As JSON, with the seed."""
    digest: str
    """The same for the same document, however it is laid out."""


async def submit(service: Service, body: bytes, key: str | None) -> str:
    """The id of the new job, or of the one that was submitted with this idempotency key."""
    submission = await to_thread.run_sync(_read, body, service.settings, limiter=service.parsing)
    if earlier := await to_thread.run_sync(_repeat_or_room, service, submission, key):
        return earlier
    predicted = await service.checker.check(submission.job) if service.runner.health.up else None
    return await to_thread.run_sync(_enqueue, service, submission, key, predicted)


def _read(body: bytes, settings: Settings) -> _Submission:
    document = cast(dict[str, Any], decode_job(body))
    job = parse_job(document)
    digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest()
    if (limit := settings.max_seconds) is not None and job.max_seconds > limit:
        if "max_seconds" in document:
            raise InvalidInput(f"this server allows at most {limit:g}; lower it", "max_seconds")
        job, document = settings.within_limit(job), document | {"max_seconds": limit}
    seed = secrets.randbits(53) if job.seed is None else job.seed
    text = json.dumps(document | {"seed": seed}, ensure_ascii=False)
    return _Submission(job.model_copy(update={"seed": seed}), seed, text, digest)


def _repeat_or_room(service: Service, submission: _Submission, key: str | None) -> str | None:
    """The id of the job that this one repeats. Otherwise there must be room for it."""
    if key is not None and (earlier := service.store.submitted_with(key)):
        job_id, digest = earlier
        if digest != submission.digest:
            message = "this key was used for a different job; use a new key for each job"
            raise Refusal("conflict", message, "Idempotency-Key")
        return job_id
    if service.store.backlog() >= service.settings.max_running + service.settings.max_queued:
        raise Refusal("queue_full", "the queue is full; try again shortly", headers=RETRY_AFTER)
    require_room(service.settings.state_folder, len(submission.document))
    return None


def _enqueue(
    service: Service, submission: _Submission, key: str | None, predicted_seconds: float | None
) -> str:
    with service.admitting:
        if earlier := _repeat_or_room(service, submission, key):
            return earlier
        job_id = secrets.token_hex(8)
        job, seed, document, digest = submission
        with service.runner.adding(job_id, predicted_seconds):
            service.store.add(job_id, title_of(job), document, seed, key, digest)
    with logs.about(job_id):
        log.info("accepted")
    metrics.SUBMITTED.inc()
    return job_id
