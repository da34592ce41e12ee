"""The ASGI application: the API, the probes and the web page, inside the guards."""

import shutil
import sqlite3
from importlib.metadata import version
from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from prometheus_client import generate_latest
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from mcfusion.schemas import Health
from mcfusion.service import monitoring
from mcfusion.service.context import Service
from mcfusion.service.faults import RETRY_AFTER, Refusal, response_to
from mcfusion.service.guards import Guards
from mcfusion.service.routes import common, jobs, results, sites, uploads
from mcfusion.service.routes.common import TheService
from mcfusion_core.errors import FusionError

_WEB = Path(__file__).parents[1] / "web"
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"

API_ROUTERS = (jobs.router, results.router, uploads.router)
_open = APIRouter(tags=["operation"])


@_open.get("/healthz")
async def health() -> Health:
    """The process is alive."""
    return Health()


@_open.get("/readyz", responses=common.errors("not_ready"))
async def readiness(service: TheService) -> Health:
    """Jobs can run: the first processes are warm, the cluster answers, and a worker lives."""
    if not service.admission.warm.is_set():
        raise Refusal("not_ready", "the server is warming up; wait a moment", headers=RETRY_AFTER)
    if not service.runner.health.up:
        message = "the Ray cluster does not answer; jobs are kept until it is back"
        raise Refusal("not_ready", message, headers=RETRY_AFTER)
    if not service.runner.health.has_worker:
        message = "no worker is running; if none starts soon, look for the cause in Ray's logs"
        raise Refusal("not_ready", message, headers=RETRY_AFTER)
    return Health()


@_open.get("/metrics", response_class=Response, responses=common.media("Metrics", "text/plain"))
def scrape(service: TheService) -> Response:
    """Metrics for Prometheus."""
    for status, count in service.store.counts().items():
        monitoring.JOBS.labels(status).set(count)
    monitoring.CLUSTER_UP.set(service.runner.health.up)
    monitoring.DISK_FREE.set(shutil.disk_usage(service.settings.state_folder).free)
    return Response(generate_latest(), media_type=_PROMETHEUS_TEXT)


@_open.get("/", include_in_schema=False)
async def page() -> Response:
    return FileResponse(_WEB / "index.html")


def create_app(service: Service) -> ASGIApp:
    app = FastAPIOffline(
        title="mcfusion",
        version=version("mcfusion"),
        description=common.DESCRIPTION,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for router in API_ROUTERS:
        app.include_router(router, tags=["jobs"])
    for router in (sites.operator_router, sites.site_router):
        app.include_router(router, tags=["sites"])
    app.include_router(_open)
    app.mount("/static", StaticFiles(directory=_WEB, check_dir=False))
    common.add_job_schema(app)

    async def explain(_: Request, error: Exception) -> Response:
        return response_to(error, service.settings)

    # Starlette raises again what only the handler of `Exception` takes, so the expected are listed.
    for kind in (FusionError, HTTPException, RequestValidationError, OSError, sqlite3.Error):
        app.add_exception_handler(kind, explain)
    app.add_exception_handler(Exception, explain)
    return Guards(app, service)
