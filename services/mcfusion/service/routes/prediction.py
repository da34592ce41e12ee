"""Predictions from a job's result, made in this process. So the table's size is limited."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from anyio import to_thread
from fastapi import Query, Request

from mcfusion.schemas import PredictionOptions, PredictionTable
from mcfusion.service.guards import limited_body
from mcfusion.service.routes.common import (
    OF_RESULT,
    TABLE_BODY,
    JobId,
    TheService,
    api_router,
    errors,
)
from mcfusion.service.routes.results import get_result
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import InvalidInput
from mcfusion_core.results.document import Summary
from mcfusion_workers.io.reference import LocalFile

_MOST_BYTES = 16 * 2**20
# Rows times draws times levels: several seconds of work.
_MOST_WORK = 200_000_000
_MOST_ROWS = 50_000

router = api_router()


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
    source = Posted(LocalFile(path), "data", "the table", options.decimal, options.sheet)
    most = min(_MOST_ROWS, _MOST_WORK // predictor.work_per_row)
    found = predictor.predict(source, options.outcome, most)
    rows = [row for block in found.blocks for row in as_cells(block)]
    return PredictionTable(
        columns=found.columns, rows=rows, notes=found.notes, warnings=found.warnings
    )
