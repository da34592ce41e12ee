"""Log lines that carry the job's id, and that users' text cannot break."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime

from mcfusion.service.settings import Settings
from mcfusion_core.text import shown

_job: ContextVar[str | None] = ContextVar("job", default=None)


@contextmanager
def about(job_id: str) -> Iterator[None]:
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


def configure(settings: Settings) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Lines(settings.log_format == "json"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("mcfusion", "mcfusion_coordinator"):
        logging.getLogger(package).setLevel(settings.log_level.upper())
