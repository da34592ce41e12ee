"""What Prometheus scrapes. No label holds a user's text or a job's id."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass
from http import HTTPMethod

from prometheus_client import Counter, Gauge, Histogram
from starlette.types import ASGIApp, Message, Receive, Scope, Send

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


@dataclass
class Observed:
    """ASGI middleware that counts, times and logs each request."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def send_observed(message: Message) -> None:
            if message["type"] == "http.response.start":
                _observe(scope, message["status"], time.perf_counter() - start)
            await send(message)

        await self.app(scope, receive, send_observed)


def _observe(scope: Scope, status: int, seconds: float) -> None:
    method = scope["method"] if scope["method"] in HTTPMethod.__members__ else "other"
    route = getattr(scope.get("route"), "path", "other")
    REQUESTS.labels(method, route, status).inc()
    REQUEST_SECONDS.labels(method, route).observe(seconds)
    # Polls and probes would drown the rest.
    level = (
        logging.DEBUG if method == "GET" and (status < 400 or route == "/readyz") else logging.INFO
    )
    log.log(level, "%s %s %d in %.3f s", method, scope["path"], status, seconds)
