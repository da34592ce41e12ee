"""Receiving, listing and deleting uploads."""

from __future__ import annotations

import errno
import re
from collections.abc import AsyncGenerator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath
from tempfile import SpooledTemporaryFile
from typing import IO, Annotated, BinaryIO, cast

from anyio import to_thread
from fastapi import Path, Query, Request
from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from mcfusion.schemas import StoredUpload, UploadPage
from mcfusion.service.faults import Refusal
from mcfusion.service.guards import limited_body
from mcfusion.service.routes.common import FILE_BODY, Limit, Offset, TheService, api_router, errors
from mcfusion_core.errors import InvalidInput

_SUFFIXES = {b"PAR1": ".parquet", b"\x89HDF": ".nc", b"\x93NUM": ".npy"}


router = api_router()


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
    limit = service.settings.max_upload_bytes
    body = limited_body(request, limit, "put the file under the data root")
    multipart = request.headers.get("content-type", "").lower().startswith("multipart/")
    files = await (_parts(request, body) if multipart else _whole(name, body))
    try:
        with _writing():
            named = _named(files)
            return await to_thread.run_sync(service.uploads.add, named, limiter=service.storing)
    finally:
        for file in files:
            await file.close()


@router.get("/files")
def list_files(service: TheService, limit: Limit = 50, offset: Offset = 0) -> UploadPage:
    """One page of the uploads, newest first, and how much of the quota they take."""
    found, following = service.uploads.listing(), offset + limit
    return UploadPage(
        uploads=found[offset:following],
        total=len(found),
        size=sum(one.size for one in found),
        quota=service.uploads.quota,
        next=f"/v1/files?limit={limit}&offset={following}" if following < len(found) else None,
    )


@router.delete("/files/{id}", status_code=204, responses=errors("not_found", "conflict"))
def delete_file(service: TheService, upload_id: Annotated[str, Path(alias="id")]) -> None:
    """Remove an upload with all of its files, unless an unfinished job names it."""
    if (upload := service.uploads.find(upload_id)) is None:
        raise Refusal("not_found", "no upload has this id; GET /v1/files lists them", "id")
    for job_id, locations in service.store.locations_in_use().items():
        if service.uploads.is_named_by(upload, locations):
            message = f"the unfinished job {job_id} reads this upload; wait for it, or cancel it"
            raise Refusal("conflict", message, "id")
    with _writing():
        service.uploads.remove(upload)


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EROFS):
            raise
        message = (
            "the server may not write to its data root; ask its operator to allow that, or to "
            "change the files there"
        )
        raise Refusal("forbidden", message) from None


async def _parts(request: Request, body: AsyncGenerator[bytes, None]) -> list[UploadFile]:
    try:
        form = await MultiPartParser(request.headers, body, max_fields=10).parse()
    except (MultiPartException, FormParserError):
        raise InvalidInput("the multipart body is malformed; send it again", "file") from None
    files = [value for _, value in form.multi_items() if isinstance(value, UploadFile)]
    if not files:
        raise InvalidInput("the form holds no file; attach one", "file")
    return files


async def _whole(name: str | None, body: AsyncGenerator[bytes, None]) -> list[UploadFile]:
    file = UploadFile(cast(BinaryIO, SpooledTemporaryFile(2**20)), filename=name)  # noqa: SIM115
    try:
        async for chunk in body:
            await file.write(chunk)
    except BaseException:
        await file.close()
        raise
    return [file]


def _named(files: Sequence[UploadFile]) -> dict[PurePosixPath, IO[bytes]]:
    names = [_safe_name(file.filename) or _name_by_content(file.file) for file in files]
    if len(set(names)) < len(names) or set(names) & {p for name in names for p in name.parents}:
        raise InvalidInput("two files have one name; upload them one at a time", "file")
    return {name: file.file for name, file in zip(names, files, strict=True)}


def _safe_name(name: str | None) -> PurePosixPath | None:
    """The name with its last few folders, which tell `a/data.csv` from `b/data.csv`."""
    printable = "".join(c if c.isprintable() else "_" for c in name or "")
    parts = [part for part in re.split(r"[/\\]", printable) if part.strip(". ")][-8:]
    if any(len(part.encode()) > 255 for part in parts):
        raise InvalidInput("the file's name is longer than 255 bytes; shorten it", "name")
    return PurePosixPath(*parts) if parts else None


def _name_by_content(file: IO[bytes]) -> PurePosixPath:
    file.seek(0)
    return PurePosixPath("data" + _SUFFIXES.get(file.read(4), ".csv"))
