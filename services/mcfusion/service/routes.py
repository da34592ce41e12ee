"""The routes under /v1. Each only hands its request to a plain function."""

from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends, Header, Path, Query, Request, Response
from fastapi.responses import HTMLResponse, StreamingResponse
from fastapi.security import HTTPBearer

from mcfusion.results import exports
from mcfusion.results.groups import groups_csv
from mcfusion.schemas import (
    DrawsFormat,
    JobPage,
    JobState,
    PredictionOptions,
    PredictionTable,
    Status,
    StoredUpload,
    UploadPage,
)
from mcfusion.service import admission, jobs, prediction, uploads
from mcfusion.service.context import Service
from mcfusion.service.guards import REPORT_POLICY, limited_body
from mcfusion.service.openapi import FILE_BODY, JOB_BODY, TABLE_BODY, errors, media
from mcfusion_core.limits import MAX_JOB_BYTES
from mcfusion_core.results.document import Summary


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
JobId = Annotated[str, Path(alias="id")]
Limit = Annotated[int, Query(ge=1, le=1000)]
Offset = Annotated[int, Query(ge=0, le=10**9)]

router = APIRouter(
    prefix="/v1",
    # This only describes the token. The guards enforce it.
    dependencies=[Depends(HTTPBearer(auto_error=False, description="The server's MCFUSION_TOKEN"))],
    responses=errors("unauthorized", "forbidden", "invalid_input"),
)
_OF_JOB = errors("not_found")
_OF_RESULT = errors("not_found", "no_result")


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
    job_id = await admission.submit(service, b"".join([chunk async for chunk in chunks]), key)
    response.headers["Location"] = f"/v1/jobs/{job_id}"
    return await to_thread.run_sync(jobs.state, service, job_id)


@router.get("/jobs")
def list_jobs(
    service: TheService, status: Status | None = None, limit: Limit = 50, offset: Offset = 0
) -> JobPage:
    """One page of the jobs, newest first."""
    return jobs.page(service, status, limit, offset)


@router.get("/jobs/{id}", responses=_OF_JOB)
def get_job(service: TheService, job_id: JobId) -> JobState:
    """A job's status, its progress, and why it failed if it did."""
    return jobs.state(service, job_id)


@router.get(
    "/jobs/{id}/events",
    response_class=StreamingResponse,
    responses=_OF_JOB | media("Events whose data is a `JobState`", "text/event-stream"),
)
def follow_job(service: TheService, job_id: JobId) -> Response:
    """Server-sent events: `progress` whenever the state changes, and last `done`."""
    events = jobs.events(service, jobs.state(service, job_id))
    headers = {"X-Accel-Buffering": "no"}
    return StreamingResponse(events, media_type="text/event-stream", headers=headers)


@router.get("/jobs/{id}/result", responses=_OF_RESULT)
def get_result(service: TheService, job_id: JobId) -> Summary:
    """The summary of the draws. `complete` is false if the job was cancelled or timed out."""
    return jobs.result(service, job_id)


@router.get(
    "/jobs/{id}/draws",
    response_class=StreamingResponse,
    responses=_OF_RESULT | media("The draws", *(f.media_type for f in exports.FORMATS.values())),
)
async def get_draws(service: TheService, job_id: JobId, format: DrawsFormat = "csv") -> Response:
    """One row for each draw. The header `Mcfusion-Complete` is `false` if some are missing."""
    summary = await to_thread.run_sync(jobs.result, service, job_id)
    chosen = exports.FORMATS[format]
    headers = {
        "Content-Disposition": f'attachment; filename="{chosen.filename}"',
        "Mcfusion-Complete": str(summary.complete).lower(),
    }
    pieces = await jobs.draws(service, job_id, summary, chosen)
    return StreamingResponse(pieces, media_type=chosen.media_type, headers=headers)


@router.get(
    "/jobs/{id}/groups",
    response_class=Response,
    responses=_OF_RESULT | media("The groups' effects", "text/csv"),
)
def get_groups(service: TheService, job_id: JobId) -> Response:
    """One row for each group and term of a mixed model. Other models have only the header."""
    headers = {"Content-Disposition": 'attachment; filename="groups.csv"'}
    table = groups_csv(jobs.result(service, job_id))
    return Response(table, media_type=exports.FORMATS["csv"].media_type, headers=headers)


@router.get(
    "/jobs/{id}/report",
    response_class=Response,
    responses=_OF_RESULT | media("The report", "text/html"),
)
async def get_report(service: TheService, job_id: JobId) -> Response:
    """A self-contained page with the plots, the summary and the guarantee."""
    page = await to_thread.run_sync(jobs.report, service, job_id, limiter=service.rendering)
    return HTMLResponse(page, headers={"Content-Security-Policy": REPORT_POLICY})


@router.get(
    "/jobs/{id}/plot",
    response_class=Response,
    responses=_OF_RESULT | media("The plot", "text/html"),
)
async def get_plot(service: TheService, job_id: JobId) -> Response:
    """The report's main plot alone, as a page to put in a frame."""
    page = await to_thread.run_sync(jobs.report, service, job_id, True, limiter=service.rendering)
    return HTMLResponse(page, headers={"Content-Security-Policy": REPORT_POLICY})


@router.post(
    "/jobs/{id}/predict", responses=_OF_RESULT | errors("too_large"), openapi_extra=TABLE_BODY
)
async def predict(
    service: TheService,
    job_id: JobId,
    request: Request,
    options: Annotated[PredictionOptions, Query()],
) -> PredictionTable:
    """Predict new rows from a regression's result. The body is their table, in any format."""
    return await prediction.predict(service, job_id, request, options)


@router.post("/jobs/{id}/cancel", responses=_OF_JOB)
async def cancel_job(service: TheService, job_id: JobId) -> JobState:
    """Stop a job and keep its draws so far. One that has already ended is left as it is."""
    await jobs.stop(service, job_id, "cancel")
    return await to_thread.run_sync(jobs.state, service, job_id)


@router.delete("/jobs/{id}", status_code=204, responses=_OF_JOB)
async def delete_job(service: TheService, job_id: JobId) -> None:
    """Stop a job, and remove it with its draws."""
    await jobs.stop(service, job_id, "delete")


@router.post(
    "/files",
    status_code=201,
    responses=errors("too_large", "disk_full", "quota_exceeded"),
    openapi_extra=FILE_BODY,
)
async def upload_file(
    service: TheService,
    request: Request,
    name: Annotated[str | None, Query(description="The file's name, for a raw body.")] = None,
) -> StoredUpload:
    """Store a table or draws under the data root, and answer with the path to use in a job."""
    return await uploads.receive(service, request, name)


@router.get("/files")
def list_files(service: TheService, limit: Limit = 50, offset: Offset = 0) -> UploadPage:
    """One page of the uploads, newest first, and how much of the quota they take."""
    return uploads.page(service, limit, offset)


@router.delete("/files/{id}", status_code=204, responses=errors("not_found", "conflict"))
def delete_file(service: TheService, upload_id: Annotated[str, Path(alias="id")]) -> None:
    """Remove an upload with all of its files, unless an unfinished job names it."""
    uploads.delete(service, upload_id)
