"""Submitting, following and stopping jobs."""

from __future__ import annotations

import time
from collections.abc import AsyncIterator
from typing import Annotated
from urllib.parse import urlencode

from anyio import move_on_after, sleep, to_thread
from fastapi import Header, Request, Response
from fastapi.responses import StreamingResponse

from mcfusion.schemas import JobPage, JobState, Status
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal
from mcfusion.service.guards import limited_body
from mcfusion.service.routes.common import (
    JOB_BODY,
    OF_JOB,
    JobId,
    Limit,
    Offset,
    TheService,
    api_router,
    errors,
    media,
)
from mcfusion.service.store import Stop
from mcfusion_core.limits import MAX_JOB_BYTES

# How long a request to cancel or delete waits for the job to halt.
_HALT_SECONDS = 5.0
# An unchanged state is sent again this often, so that proxies keep the stream open.
_KEEP_ALIVE_SECONDS = 10.0

router = api_router()


@router.post(
    "/jobs",
    status_code=202,
    responses=errors("too_large", "disk_full", "conflict", "queue_full"),
    openapi_extra=JOB_BODY,
)
async def submit_job(
    service: TheService,
    request: Request,
    response: Response,
    key: Annotated[
        str | None,
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="Sending the same job again with the same key gives the first one.",
        ),
    ] = None,
) -> JobState:
    """Check a job, in JSON or YAML, and queue it. Its paths start at the data root."""
    chunks = limited_body(request, MAX_JOB_BYTES, "put the job's data in files")
    job_id = await service.admission.submit(b"".join([chunk async for chunk in chunks]), key)
    response.headers["Location"] = f"/v1/jobs/{job_id}"
    return await to_thread.run_sync(get_job, service, job_id)


@router.get("/jobs/{id}", responses=OF_JOB)
def get_job(service: TheService, job_id: JobId) -> JobState:
    """A job's status, its progress, and why it failed if it did."""
    found = service.store.state(job_id)
    if found is None:
        raise Refusal("not_found", "no job has this id; GET /v1/jobs lists them", "id")
    return _with_progress(service, found)


@router.get("/jobs")
def list_jobs(
    service: TheService, status: Status | None = None, limit: Limit = 50, offset: Offset = 0
) -> JobPage:
    """One page of the jobs, newest first."""
    counts = service.store.counts()
    total = counts[status] if status else sum(counts.values())
    query = {"limit": limit, "offset": offset + limit} | ({"status": status} if status else {})
    return JobPage(
        jobs=[_with_progress(service, one) for one in service.store.page(status, limit, offset)],
        total=total,
        next=f"/v1/jobs?{urlencode(query)}" if offset + limit < total else None,
    )


@router.get(
    "/jobs/{id}/events",
    response_class=StreamingResponse,
    responses=OF_JOB | media("Events whose data is a `JobState`", "text/event-stream"),
)
def follow_job(service: TheService, job_id: JobId) -> Response:
    """Server-sent events: `progress` whenever the state changes, and last `done`."""
    events = _events(service, get_job(service, job_id))
    headers = {"X-Accel-Buffering": "no"}
    return StreamingResponse(events, media_type="text/event-stream", headers=headers)


@router.post("/jobs/{id}/cancel", responses=OF_JOB)
async def cancel_job(service: TheService, job_id: JobId) -> JobState:
    """Stop a job and keep its draws so far. One that has already ended is left as it is."""
    await _stop(service, job_id, "cancel")
    return await to_thread.run_sync(get_job, service, job_id)


@router.delete("/jobs/{id}", status_code=204, responses=OF_JOB)
async def delete_job(service: TheService, job_id: JobId) -> None:
    """Stop a job, and remove it with its draws."""
    await _stop(service, job_id, "delete")


def _with_progress(service: Service, stored: JobState) -> JobState:
    if not (stored.finished or stored.waiting_for):
        stored.progress = service.runner.progress(stored.id) or stored.progress
    return stored


async def _stop(service: Service, job_id: str, how: Stop) -> None:
    """Waits a moment for a running job to halt, so that most answers show the final state."""
    await to_thread.run_sync(get_job, service, job_id)
    await to_thread.run_sync(service.runner.stop, job_id, how)
    with move_on_after(_HALT_SECONDS):
        while await to_thread.run_sync(service.store.stop_asked, job_id):
            await sleep(0.02)


async def _events(service: Service, current: JobState) -> AsyncIterator[str]:
    """Each event is the whole state, so a client that reconnects has missed nothing."""
    sent, sent_at, pause = None, time.monotonic(), 0.01
    while not current.finished:
        if current != sent or time.monotonic() - sent_at > _KEEP_ALIVE_SECONDS:
            yield _event("progress", current)
            sent, sent_at = current, time.monotonic()
        await sleep(pause := min(1.2 * pause, 0.25))
        stored = await to_thread.run_sync(service.store.state, current.id)
        if stored is None or service.runner.stopping.is_set():
            return
        current = _with_progress(service, stored)
    yield _event("done", current)


def _event(name: str, current: JobState) -> str:
    return f"event: {name}\ndata: {current.model_dump_json()}\n\n"
