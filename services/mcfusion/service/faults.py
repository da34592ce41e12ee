"""One shape for every error, whatever raised it."""

from __future__ import annotations

import errno
import logging
import os
import shutil
import sqlite3
from collections.abc import Mapping
from http import HTTPStatus
from pathlib import Path

from fastapi import Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from mcfusion.schemas import ErrorBody, Fault
from mcfusion.service.settings import Settings
from mcfusion_core.errors import FusionError, InvalidInput

log = logging.getLogger(__name__)

# A job's record may still fit into a free page of the database, but its draws would not fit.
_LEAST_FREE_BYTES = 2**20
RETRY_AFTER = {"Retry-After": "5"}
STATUS_OF = {
    "bad_request": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "conflict": 409,
    "no_result": 409,
    "too_large": 413,
    "invalid_input": 422,
    "queue_full": 429,
    "rate_limited": 429,
    "not_ready": 503,
    "disk_full": 507,
    "quota_exceeded": 507,
}


class Refusal(FusionError):
    """A request that the service turns down. A `code` outside `STATUS_OF` has status 500."""

    def __init__(
        self,
        code: str,
        message: str,
        field: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message, field)
        self.code = code
        self.headers = headers

    def response(self) -> Response:
        fault = Fault(code=self.code, message=self.message, field=self.field)
        body = ErrorBody(error=fault).model_dump_json()
        return Response(body, STATUS_OF.get(self.code, 500), self.headers, "application/json")


def require_room(folder: Path, size: int = 0) -> None:
    """Raises what a write would, unless this many bytes would leave some of the disk free."""
    if shutil.disk_usage(folder).free < size + _LEAST_FREE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def is_disk_full(error: BaseException | None) -> bool:
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return True
    if getattr(error, "sqlite_errorcode", None) in (
        sqlite3.SQLITE_FULL,
        sqlite3.SQLITE_IOERR_WRITE,  # what a quota looks like to SQLite
    ):
        return True
    return error is not None and is_disk_full(error.__cause__ or error.__context__)


def fault_of(error: Exception, settings: Settings) -> Fault:
    """What a client may be told. The traceback of an unexpected error goes to the log alone."""
    if is_disk_full(error):
        log.error("the disk is full")
        return Fault(
            code="disk_full",
            message="the server's disk is full; delete finished jobs or uploads, and try again",
        )
    if isinstance(error, FusionError):
        code = "invalid_input" if isinstance(error, InvalidInput) else "failed"
        return Fault(code=code, message=settings.conceal(error.message), field=error.field)
    log.error("unexpected error", exc_info=error)
    return Fault(code="internal", message="the server met an unexpected error; its log says more")


def response_to(error: Exception, settings: Settings) -> Response:
    if isinstance(error, Refusal):
        return error.response()
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        message = first["msg"].replace("Input should", "must").replace("String should", "must")
        return Refusal("invalid_input", message, str(first["loc"][-1])).response()
    if isinstance(error, HTTPException):
        code = {404: "not_found", 405: "method_not_allowed"}.get(error.status_code, "bad_request")
        message = f"{HTTPStatus(error.status_code).phrase.lower()}; /docs lists the routes"
        return Refusal(code, message, headers=error.headers).response()
    return Refusal(**fault_of(error, settings).model_dump()).response()
