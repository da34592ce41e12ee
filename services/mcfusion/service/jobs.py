"""What can be done with a job once it is submitted."""

from __future__ import annotations

import itertools
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from urllib.parse import urlencode

from anyio import move_on_after, sleep, to_thread

from mcfusion.results.exports import Format
from mcfusion.schemas import JobPage, JobState, Status
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal
from mcfusion.service.store import Stop
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.chunks import evenly_spaced
from mcfusion_core.results.document import Summary

# How long a request to cancel or delete waits for the job to halt.
_HALT_SECONDS = 5.0
# An unchanged state is sent again this often, so that proxies keep the stream open.
_KEEP_ALIVE_SECONDS = 10.0
# The numbers in a large download, and the most that a report's plots are made from.
_LARGE_VALUES = 2**19
_PLOTTED_VALUES = 2**22


@dataclass
class _Sampled:
    """A result with only as many of its draws as the report's plots need."""

    document: Summary
    values: Matrix
    job: Job | None


def state(service: Service, job_id: str) -> JobState:
    found = service.store.state(job_id)
    if found is None:
        raise Refusal("not_found", "no job has this id; GET /v1/jobs lists them", "id")
    return _with_progress(service, found)


def page(service: Service, status: Status | None, limit: int, offset: int) -> JobPage:
    counts = service.store.counts()
    total = counts[status] if status else sum(counts.values())
    query = {"limit": limit, "offset": offset + limit} | ({"status": status} if status else {})
    return JobPage(
        jobs=[_with_progress(service, one) for one in service.store.page(status, limit, offset)],
        total=total,
        next=f"/v1/jobs?{urlencode(query)}" if offset + limit < total else None,
    )


def _with_progress(service: Service, stored: JobState) -> JobState:
    if not stored.finished:
        stored.progress = service.runner.progress(stored.id) or stored.progress
    return stored


def result(service: Service, job_id: str) -> Summary:
    current = state(service, job_id)
    if summary := service.store.result(job_id):
        return summary
    if not current.finished:
        message = f"the job is still {current.status}; wait for it, or cancel it to keep its draws"
    elif current.error:
        message = f"the job failed, so it has no result: {current.error.message}"
    else:
        message = "the job was cancelled before it began to draw; submit it again"
    raise Refusal("no_result", message)


async def draws(service: Service, job_id: str, summary: Summary, format: Format) -> Iterator[bytes]:
    pieces = format.stream(summary, Journal(service.store.folder_of(job_id)).chunks())
    # Begun here, so that an early failure is an error and not a short file. Parquet and netCDF are
    # built whole at this step, which takes memory, so the large ones take turns.
    large = summary.draws * len(summary.parameters) > _LARGE_VALUES
    first = await to_thread.run_sync(
        lambda: list(itertools.islice(pieces, 2)), limiter=service.exporting if large else None
    )
    return itertools.chain(first, pieces)


def report(service: Service, job_id: str, plot_only: bool = False) -> str:
    from mcfusion.report import render, render_plot
    from mcfusion.report.densities import MOST_DRAWS

    summary = result(service, job_id)
    shape = summary.draws, len(summary.parameters)
    most = min(MOST_DRAWS, _PLOTTED_VALUES // shape[1])
    values = evenly_spaced(Journal(service.store.folder_of(job_id)).chunks(), shape, most)
    return (render_plot if plot_only else render)(
        _Sampled(summary, values, service.store.job(job_id))
    )


async def stop(service: Service, job_id: str, how: Stop) -> None:
    """Waits a moment for a running job to halt, so that most answers show the final state."""
    await to_thread.run_sync(state, service, job_id)
    await to_thread.run_sync(service.runner.stop, job_id, how)
    with move_on_after(_HALT_SECONDS):
        while await to_thread.run_sync(service.store.stop_asked, job_id):
            await sleep(0.02)


async def events(service: Service, current: JobState) -> AsyncIterator[str]:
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
