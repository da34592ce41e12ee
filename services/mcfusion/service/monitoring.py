"""What an operator sees: log lines and Prometheus's metrics.

Users' text cannot break a line. No label holds such text, or a job's id.
"""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from http import HTTPMethod

from prometheus_client import Counter, Gauge, Histogram
from starlette.types import Scope

from mcfusion.service.settings import Settings
from mcfusion_core.text import shown

log = logging.getLogger(__name__)

JOBS = Gauge("mcfusion_jobs", "Jobs in the store.", ["status"])
SUBMITTED = Counter("mcfusion_jobs_submitted", "Jobs accepted.")
FINISHED = Counter("mcfusion_jobs_finished", "Jobs that ended.", ["status"])
DRAWS = Counter("mcfusion_draws", "Draws of jobs that ended.", ["method", "guarantee"])
JOB_SECONDS = Histogram(
    "mcfusion_job_seconds",
    "Time that a job held its place among the running.",
    buckets=(0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000),
)
CLUSTER_UP = Gauge("mcfusion_cluster_up", "1 while the Ray cluster answers.")
DISK_FREE = Gauge("mcfusion_state_free_bytes", "Free space on the state folder's disk.")
REQUESTS = Counter("mcfusion_http_requests", "Requests answered.", ["method", "route", "status"])
REQUEST_SECONDS = Histogram(
    "mcfusion_http_request_seconds", "Time until an answer starts.", ["method", "route"]
)
_job: ContextVar[str | None] = ContextVar("job", default=None)


def observe_request(scope: Scope, status: int, seconds: float) -> None:
    """Count, time and log a request whose answer has begun."""
    method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
    route = getattr(scope.get("route"), "path", "other")
    REQUESTS.labels(method, route, status).inc()
    REQUEST_SECONDS.labels(method, route).observe(seconds)
    # Polls and probes would drown the rest.
    level = (
        logging.DEBUG if method == "GET" and (status < 400 or route == "/readyz") else logging.INFO
    )
    log.log(level, "%s %s %d in %.3f s", method, scope["path"], status, seconds)


@contextmanager
def logging_job(job_id: str) -> Iterator[None]:
    """Whatever this thread logs meanwhile names the job."""
    token = _job.set(job_id)
    try:
        yield
    finally:
        _job.reset(token)


class _Lines(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, job, message = record.levelname.lower(), _job.get(), record.getMessage()
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self.as_json:
            line = {"time": time, "level": level, "job": job, "message": message, "trace": trace}
            return json.dumps({key: value for key, value in line.items() if value})
        head = f"{time} {level} {f'job={job} ' if job else ''}{shown(message, 2000)}"
        return "\n    ".join([head, *(shown(line, 2000) for line in trace.splitlines())])


def configure_logging(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(settings.log_format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("mcfusion", "mcfusion_coordinator"):
        logging.getLogger(package).setLevel(settings.log_level.upper())
