"""A job's result: its summary, draws, tables and report, and predictions from it."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from anyio import to_thread
from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse

from mcfusion.results import exports
from mcfusion.schemas import DrawsFormat, PredictionOptions, PredictionTable
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal
from mcfusion.service.guards import REPORT_POLICY, limited_body
from mcfusion.service.routes.common import (
    OF_RESULT,
    TABLE_BODY,
    JobId,
    TheService,
    api_router,
    errors,
    media,
)
from mcfusion.service.routes.jobs import get_job
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.chunks import evenly_spaced
from mcfusion_core.results.document import Summary
from mcfusion_workers.io.reference import LocalFile

# The numbers in a large download, and the most that a report's plots are made from.
_LARGE_VALUES = 2**19
_PLOTTED_VALUES = 2**22
# Predictions are made in this process, so the table's size is limited.
_MOST_BYTES = 16 * 2**20
# Rows times draws times levels: several seconds of work.
_MOST_WORK = 200_000_000
_MOST_ROWS = 50_000
_MOST_RETURNED = 1_000_000

router = api_router()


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
    return _csv_file("groups", exports.groups_csv(get_result(service, job_id)))


@router.get(
    "/jobs/{id}/tables/{name}",
    response_class=Response,
    responses=OF_RESULT | media("The table", "text/csv"),
)
def get_table(service: TheService, job_id: JobId, name: str) -> Response:
    """One of the result's `tables`, such as `describe`."""
    summary, name = get_result(service, job_id), name.removesuffix(".csv")
    if name not in summary.tables:
        raise Refusal("not_found", exports.no_such_table(summary, name))
    return _csv_file(name, exports.records_csv(summary.tables[name]))


def _csv_file(name: str, content: bytes) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(content, media_type=exports.FORMATS["csv"].media_type, headers=headers)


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
    page = (render_plot if plot_only else render)(summary, values, service.store.job(job_id))
    return HTMLResponse(page, headers={"Content-Security-Policy": REPORT_POLICY})


@router.post(
    "/jobs/{id}/predict", responses=OF_RESULT | errors("too_large"), openapi_extra=TABLE_BODY
)
async def predict(
    service: TheService,
    job_id: JobId,
    request: Request,
    options: Annotated[PredictionOptions, Query()],
) -> PredictionTable:
    """Predict new rows from a regression's result. The body is their table, in any format."""
    summary = await to_thread.run_sync(get_result, service, job_id)
    if request.headers.get("content-type", "").lower().startswith("multipart/"):
        raise InvalidInput("send the table itself as the body, and not in a form", "data")
    with TemporaryDirectory(prefix="mcfusion-") as folder:
        with (path := Path(folder, "table")).open("wb") as file:
            async for chunk in limited_body(request, _MOST_BYTES, "send fewer rows at a time"):
                file.write(chunk)
        arguments = service.store.journal(job_id), summary, path, options
        return await to_thread.run_sync(_predict, *arguments, limiter=service.predicting)


def _predict(
    journal: Journal, summary: Summary, path: Path, options: PredictionOptions
) -> PredictionTable:
    from mcfusion.prediction.predictor import Predictor, as_cells
    from mcfusion_workers.io.tables import Source

    @dataclass(frozen=True, eq=False)
    class Posted(Source):
        def unpacked_limit(self) -> int:
            return 2 * _MOST_BYTES

    predictor = Predictor(summary, journal.chunks(), options.entry)
    name = options.file_name or "the table"
    source = Posted(LocalFile(path), "data", name, options.decimal, options.sheet)
    most = min(_MOST_ROWS, _MOST_WORK // predictor.work_per_row)
    found = predictor.predict(
        source, options.outcome, most, options.reference, options.draws, _MOST_RETURNED
    )
    rows = [row for block in found.blocks for row in as_cells(block)]
    return PredictionTable(
        columns=found.columns, rows=rows, notes=found.notes, warnings=found.warnings
    )
