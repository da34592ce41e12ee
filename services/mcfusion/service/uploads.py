"""Uploaded files. Their folder is named after their contents, so a path never changes meaning."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import time
from collections.abc import AsyncGenerator, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath
from tempfile import SpooledTemporaryFile, TemporaryDirectory
from typing import IO, BinaryIO, cast

from anyio import to_thread
from fastapi import Request
from python_multipart.exceptions import FormParserError
from starlette.datastructures import UploadFile
from starlette.formparsers import MultiPartException, MultiPartParser

from mcfusion.schemas import Upload
from mcfusion.service.faults import Refusal, is_disk_full
from mcfusion.service.guards import limited_body
from mcfusion.service.settings import Settings
from mcfusion_core.errors import InvalidInput

FOLDER = "uploads"
_PARTIAL = ".partial-"
_SUFFIXES = {b"PAR1": ".parquet", b"\x89HDF": ".nc", b"\x93NUM": ".npy"}

Incoming = tuple[str | None, IO[bytes]]


async def receive(request: Request, name: str | None, settings: Settings) -> Upload:
    """Store a multipart form's files, or else the body itself under `name`."""
    body = limited_body(request, settings.max_upload_bytes, "put the file under the data root")
    multipart = request.headers.get("content-type", "").lower().startswith("multipart/")
    files = await (_parts(request, body) if multipart else _whole(name, body))
    try:
        incoming = [(file.filename, file.file) for file in files]
        return await to_thread.run_sync(_store, incoming, settings.data_folder)
    except OSError as error:
        if is_disk_full(error) or os.access(settings.data_folder, os.W_OK):
            raise
        message = "the data root is read-only; ask its operator to put the file there"
        raise Refusal("forbidden", message) from None
    finally:
        for file in files:
            await file.close()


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


def _store(files: Sequence[Incoming], data_root: Path) -> Upload:
    names = [_safe_name(name) or _name_by_content(file) for name, file in files]
    if len(set(names)) < len(names) or set(names) & {p for name in names for p in name.parents}:
        raise InvalidInput("two files have one name; upload them one at a time", "file")
    (data_root / FOLDER).mkdir(exist_ok=True)
    with TemporaryDirectory(prefix=_PARTIAL, dir=data_root / FOLDER) as scratch:
        draft, digest, size = Path(scratch, "files"), hashlib.sha256(), 0
        for name, (_, file) in zip(names, files, strict=True):
            digest.update(f"{name}\0{_copy(file, draft / name)}".encode())
            size += file.tell()
        folder = PurePosixPath(FOLDER, digest.hexdigest()[:32])
        for name in names:
            (data_root / folder / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).replace(data_root / folder / name)
    paths = [str(folder / name) for name in names]
    return Upload(path=paths[0], paths=paths, size=size)


def _copy(source: IO[bytes], path: Path) -> str:
    """Write it durably, and return its digest."""
    source.seek(0)
    path.parent.mkdir(parents=True, exist_ok=True)
    digest = hashlib.sha256()
    with path.open("wb") as target:
        while block := source.read(2**20):
            digest.update(block)
            target.write(block)
        target.flush()
        os.fsync(target.fileno())
    if not source.tell():
        raise InvalidInput("the file is empty; send its contents", "file")
    return digest.hexdigest()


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


def remove_partial(data_root: Path) -> None:
    """What a killed server left. Recent ones may be those of another that shares the root."""
    for folder in (data_root / FOLDER).glob(f"{_PARTIAL}*"):
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > 3600:
                shutil.rmtree(folder)
