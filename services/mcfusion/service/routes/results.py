"""A job's result: its summary, draws, groups and report."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from anyio import to_thread
from fastapi import Response
from fastapi.responses import HTMLResponse, StreamingResponse

from mcfusion.results import exports
from mcfusion.results.groups import groups_csv
from mcfusion.schemas import DrawsFormat
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal
from mcfusion.service.guards import REPORT_POLICY
from mcfusion.service.routes.common import OF_RESULT, JobId, TheService, api_router, media
from mcfusion.service.routes.jobs import get_job
from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.chunks import evenly_spaced
from mcfusion_core.results.document import Summary

# The numbers in a large download, and the most that a report's plots are made from.
_LARGE_VALUES = 2**19
_PLOTTED_VALUES = 2**22

router = api_router()


@dataclass
class _Sampled:
    """A result with only as many of its draws as the report's plots need."""

    document: Summary
    values: Matrix
    job: Job | None


@router.get("/jobs/{id}/result", responses=OF_RESULT)
def get_result(service: TheService, job_id: JobId) -> Summary:
    """The summary of the draws. `complete` is false if the job was cancelled or timed out."""
    current = get_job(service, job_id)
    if summary := service.store.result(job_id):
        return summary
    if not current.finished:
        message = f"the job is still {current.status}; wait for it, or cancel it to keep its draws"
    elif current.error:
        message = f"the job failed, so it has no result: {current.error.message}"
    else:
        message = "the job was cancelled before it began to draw; submit it again"
    raise Refusal("no_result", message)


@router.get(
    "/jobs/{id}/draws",
    response_class=StreamingResponse,
    responses=OF_RESULT | media("The draws", *(f.media_type for f in exports.FORMATS.values())),
)
async def get_draws(service: TheService, job_id: JobId, format: DrawsFormat = "csv") -> Response:
    """One row for each draw. The header `Mcfusion-Complete` is `false` if some are missing."""
    summary = await to_thread.run_sync(get_result, service, job_id)
    chosen = exports.FORMATS[format]
    headers = {
        "Content-Disposition": f'attachment; filename="{chosen.filename}"',
        "Mcfusion-Complete": str(summary.complete).lower(),
    }
    pieces = chosen.stream(summary, service.store.journal(job_id).chunks())
    # Begun here, so that an early failure is an error and not a short file. Parquet and netCDF are
    # built whole at this step, which takes memory, so the large ones take turns.
    large = summary.draws * len(summary.parameters) > _LARGE_VALUES
    first = await to_thread.run_sync(
        lambda: list(itertools.islice(pieces, 2)), limiter=service.exporting if large else None
    )
    return StreamingResponse(itertools.chain(first, pieces), 200, headers, chosen.media_type)


@router.get(
    "/jobs/{id}/groups",
    response_class=Response,
    responses=OF_RESULT | media("The groups' effects", "text/csv"),
)
def get_groups(service: TheService, job_id: JobId) -> Response:
    """One row for each group and term of a mixed model. Other models have only the header."""
    headers = {"Content-Disposition": 'attachment; filename="groups.csv"'}
    table = groups_csv(get_result(service, job_id))
    return Response(table, media_type=exports.FORMATS["csv"].media_type, headers=headers)


@router.get(
    "/jobs/{id}/report",
    response_class=Response,
    responses=OF_RESULT | media("The report", "text/html"),
)
async def get_report(service: TheService, job_id: JobId) -> Response:
    """A self-contained page with the plots, the summary and the guarantee."""
    return await to_thread.run_sync(_page, service, job_id, False, limiter=service.rendering)


@router.get(
    "/jobs/{id}/plot", response_class=Response, responses=OF_RESULT | media("The plot", "text/html")
)
async def get_plot(service: TheService, job_id: JobId) -> Response:
    """The report's main plot alone, as a page to put in a frame."""
    return await to_thread.run_sync(_page, service, job_id, True, limiter=service.rendering)


def _page(service: Service, job_id: str, plot_only: bool) -> Response:
    from mcfusion.report import render, render_plot
    from mcfusion.report.densities import MOST_DRAWS

    summary = get_result(service, job_id)
    shape = summary.draws, len(summary.parameters)
    most = min(MOST_DRAWS, _PLOTTED_VALUES // shape[1])
    values = evenly_spaced(service.store.journal(job_id).chunks(), shape, most)
    result = _Sampled(summary, values, service.store.job(job_id))
    page = render_plot(result) if plot_only else render(result)
    return HTMLResponse(page, headers={"Content-Security-Policy": REPORT_POLICY})
