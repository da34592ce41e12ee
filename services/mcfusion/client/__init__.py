"""`Client`, the only public name here: submit jobs to a server, follow them and get results."""

from __future__ import annotations

import io
import math
import os
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from pydantic import ValidationError

from mcfusion.client.upload import UploadBatch, upload_job
from mcfusion.loopback import is_loopback
from mcfusion.result import Result
from mcfusion.results.exports import no_such_table
from mcfusion.schemas import (
    EnrolledSite,
    ErrorBody,
    Fault,
    JobPage,
    JobState,
    PredictionTable,
    SiteList,
    SiteToken,
    Status,
    StoredUpload,
    Upload,
    UploadPage,
)
from mcfusion.terminal import progress_bar
from mcfusion.tracebacks import short_traceback, warn_caller
from mcfusion_coordinator.run.progress import Progress
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import JobSource, load_job
from mcfusion_core.results.migration import read_summary
from mcfusion_core.text import quoted, shown

if TYPE_CHECKING:
    import pandas as pd

OnProgress = Callable[[Progress], None]

# Long, because a server checks a job, or builds a file of draws, before it answers.
_TIMEOUT = httpx.Timeout(300, connect=10)
# How long `wait` keeps trying a server that does not answer, as during a restart.
_RECONNECT_SECONDS = 120


class _Unreachable(FusionError):
    """No answer came from the server."""


class Client:
    """A connection to `mcfusion serve`. The token is by default that in `MCFUSION_TOKEN`."""

    @short_traceback
    def __init__(self, url: str, token: str | None = None) -> None:
        token = (token or os.environ.get("MCFUSION_TOKEN", "")).strip()
        if not (token.isascii() and token.isprintable()):
            raise InvalidInput("must be printable ASCII; copy it again", "token")
        base = _base_url(url)
        self._name = base.netloc.decode()
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=_TIMEOUT,
            # Given a transport, httpx ignores the proxy variables. A proxy has its own loopback.
            transport=httpx.HTTPTransport() if is_loopback(base.host) else None,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    @short_traceback
    def fuse(self, job: JobSource, *, upload: bool = True, progress: bool = True) -> Result:
        """As `mcfusion.fuse`: submit a job, follow it and download it. Ctrl-C cancels it."""
        parsed, base = load_job(job)
        job_id = self.submit(job, upload=upload)
        try:
            with progress_bar(enabled=progress) as on_progress:
                self.wait(job_id, on_progress=on_progress)
        except KeyboardInterrupt:
            with suppress(FusionError):
                self.cancel(job_id)
            raise
        result = self.result(job_id)
        warn_caller(result.warnings)
        return Result(result.document, result.values, parsed, base if upload else None)

    @short_traceback
    def submit(self, job: JobSource, *, upload: bool = True, key: str | None = None) -> str:
        """Upload a job's files, queue it and return its id.

        With `upload=False` its paths start at the server's data root. The same job submitted
        again with the same `key` is not run twice.
        """
        body = upload_job(*load_job(job), self._upload, files=upload)
        headers = {"Content-Type": "application/json"} | ({"Idempotency-Key": key} if key else {})
        answer = self._call("POST", "/v1/jobs", content=body, headers=headers)
        return JobState.model_validate_json(answer).id

    @short_traceback
    def status(self, job_id: str) -> JobState:
        """The job's status and progress now, and its error if it failed."""
        return JobState.model_validate_json(self._call("GET", _route(job_id)))

    @short_traceback
    def jobs(self, status: Status | None = None, limit: int | None = None) -> list[JobState]:
        """The server's jobs, newest first: all, or at most `limit`, or those with one `status`."""
        found: dict[str, JobState] = {}
        query = httpx.QueryParams({"status": status} if status else {}).set("limit", 200)
        route: str | None = f"/v1/jobs?{query}"
        while route and (limit is None or len(found) < limit):
            page = JobPage.model_validate_json(self._call("GET", route))
            # By id, since a submission between two pages shifts the second.
            found |= {state.id: state for state in page.jobs}
            route = page.next
        return list(found.values())[:limit]

    @short_traceback
    def wait(
        self, job_id: str, timeout: float | None = None, *, on_progress: OnProgress | None = None
    ) -> JobState:
        """Wait for the job to end, through restarts of the server, and return its final state.

        Raises `TimeoutError` after `timeout` seconds, and leaves the job running.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        heard: float | None = None
        while time.monotonic() < deadline:
            try:
                with closing(self._events(job_id, deadline)) as states:
                    for state in states:
                        heard = time.monotonic()
                        if on_progress and state.progress:
                            on_progress(state.progress)
                        if state.finished:
                            return state
            except _Unreachable:
                heard = heard or time.monotonic()
                if time.monotonic() - heard > _RECONNECT_SECONDS:
                    raise
            time.sleep(max(0, min(1, deadline - time.monotonic())))
        if (state := self.status(job_id)).finished:
            return state
        raise TimeoutError(f"job {job_id} is still {state.status} after {timeout:g} s")

    @short_traceback
    def result(self, job_id: str) -> Result:
        """Waits for the job, and raises its error if it has no draws. See `Result.complete`."""
        import pyarrow.parquet

        state = self.status(job_id)
        state = state if state.finished else self.wait(job_id)
        if state.error and not state.has_result:
            raise _error(state.error)
        summary = read_summary(self._call("GET", f"{_route(job_id)}/result"))
        if summary.stop_reason and not summary.draws:
            raise FusionError(summary.stop_reason.warning)
        body = self._call("GET", f"{_route(job_id)}/draws?format=parquet")
        table = pyarrow.parquet.ParquetFile(io.BytesIO(body)).read(use_threads=False)
        return Result(summary, np.column_stack([column.to_numpy() for column in table.columns]))

    @short_traceback
    def table(self, job_id: str, name: str) -> pd.DataFrame:
        """One of `Result.tables`, without downloading the draws."""
        from mcfusion.results.frames import with_provenance

        summary = read_summary(self._call("GET", f"{_route(job_id)}/result"))
        if name not in summary.tables:
            raise InvalidInput(no_such_table(summary, name))
        return with_provenance(summary, summary.tables[name])

    @short_traceback
    def predict(
        self,
        job_id: str,
        data: Any,
        *,
        outcome: bool = False,
        entry: int | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        reference: str | None = None,
        draws: bool = False,
    ) -> pd.DataFrame:
        """As `Result.predict`, but on the server, so that the draws need not be downloaded."""
        from mcfusion.client.serialize import table_bytes
        from mcfusion.prediction.frames import as_frame
        from mcfusion.prediction.new_rows import source_of

        source = source_of(data, decimal, sheet)
        options = {"outcome": outcome, "entry": entry, "decimal": decimal, "sheet": sheet}
        name = source.name if isinstance(data, str | os.PathLike) else None
        options |= {"reference": reference, "file_name": name, "draws": draws or None}
        answer = self._call(
            "POST",
            f"{_route(job_id)}/predict",
            content=table_bytes(source),
            params={name: value for name, value in options.items() if value is not None},
        )
        table = PredictionTable.model_validate_json(answer)
        warn_caller(table.warnings)
        return as_frame(table.rows, table.columns, table.notes, data, draws)

    @short_traceback
    def cancel(self, job_id: str) -> JobState:
        """Stop a job and keep its draws so far."""
        return JobState.model_validate_json(self._call("POST", f"{_route(job_id)}/cancel"))

    @short_traceback
    def delete(self, job_id: str) -> None:
        """Stop a job, and remove it with its draws."""
        self._call("DELETE", _route(job_id))

    @short_traceback
    def uploads(self) -> list[StoredUpload]:
        """What has been uploaded to the server, newest first."""
        found: dict[str, StoredUpload] = {}
        route: str | None = "/v1/files?limit=1000"
        while route:
            page = UploadPage.model_validate_json(self._call("GET", route))
            found |= {upload.id: upload for upload in page.uploads}
            route = page.next
        return list(found.values())

    @short_traceback
    def delete_upload(self, upload_id: str) -> None:
        """Remove an upload with all of its files, unless an unfinished job names it."""
        if not upload_id.isalnum():
            raise InvalidInput("is not an upload's id; `Client.uploads` lists them", "id")
        self._call("DELETE", f"/v1/files/{upload_id}")

    @short_traceback
    def enrol_site(self, name: str) -> str:
        """Let a site dial in, and return its token, which the server cannot show again."""
        answer = self._call("POST", "/v1/sites", json={"name": name})
        return SiteToken.model_validate_json(answer).token

    @short_traceback
    def sites(self) -> list[EnrolledSite]:
        """The enrolled sites, and when each last called."""
        return SiteList.model_validate_json(self._call("GET", "/v1/sites")).sites

    @short_traceback
    def revoke_site(self, name: str) -> None:
        """End a site's token. Its jobs wait until it is enrolled again."""
        if not name.strip("."):
            raise InvalidInput("is not a site's name; `mcfusion sites` lists them", "name")
        self._call("DELETE", f"/v1/sites/{quote(name, safe='')}")

    def _upload(self, batch: UploadBatch) -> list[str]:
        answer = self._call("POST", "/v1/files", files=[("file", file) for file in batch])
        return Upload.model_validate_json(answer).paths

    def _events(self, job_id: str, deadline: float) -> Generator[JobState, None, None]:
        silence = max(0.001, min(60, deadline - time.monotonic()))
        with self._open("GET", f"{_route(job_id)}/events", timeout=silence) as response:
            pending = b""
            for chunk in response.iter_bytes():
                *lines, pending = (pending + chunk).split(b"\n")
                events = (line[5:] for line in lines if line.startswith(b"data:"))
                yield from map(JobState.model_validate_json, events)
                if time.monotonic() > deadline:
                    return

    def _call(self, method: str, route: str, **request: Any) -> bytes:
        with self._open(method, route, **request) as response:
            return response.read()

    @contextmanager
    def _open(self, method: str, route: str, **request: Any) -> Iterator[httpx.Response]:
        try:
            with self._http.stream(method, route, **request) as response:
                if not response.is_success:
                    raise self._refusal(response)
                if response.headers.get("Content-Type", "").startswith("text/html"):
                    raise FusionError(f"{self._name} answered with a web page; check the URL")
                yield response
        except httpx.RequestError as error:
            reason = shown(error, 120) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in reason:
                raise FusionError(
                    f"the certificate of {self._name} cannot be trusted ({reason}); check the "
                    "URL, or name the authority that signed it in SSL_CERT_FILE"
                ) from None
            raise _Unreachable(
                f"cannot reach {self._name} ({reason}); check the URL, and that the server is up"
            ) from None

    def _refusal(self, response: httpx.Response) -> FusionError:
        try:
            return _error(ErrorBody.model_validate_json(response.read()).error)
        except ValidationError:
            kind = _Unreachable if response.status_code in (502, 503, 504) else FusionError
            return kind(f"{self._name} answered with status {response.status_code}; check the URL")


def _base_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        base = httpx.URL(url if "://" in url else f"http://{url}")
        if base.scheme in ("http", "https") and base.host and (base.port or 0) < 2**16:
            return base
    raise InvalidInput(f"{quoted(url)} is not like http://127.0.0.1:8000; correct it", "url")


def _route(job_id: str) -> str:
    if not job_id.strip("."):
        raise InvalidInput("is not a job's id; `mcfusion jobs` lists them", "id")
    return f"/v1/jobs/{quote(job_id, safe='')}"


def _error(fault: Fault) -> FusionError:
    kind = InvalidInput if fault.code in ("invalid_input", "too_large") else FusionError
    return kind(fault.message, fault.field)
