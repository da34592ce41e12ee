"""Uploads on disk. Each is a folder named after its contents, so a path never changes meaning."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO

from pydantic import ByteSize

from mcfusion.schemas import StoredUpload
from mcfusion.service.faults import Refusal, require_room
from mcfusion_core.errors import InvalidInput

FOLDER = "uploads"
_PARTIAL = ".partial-"
_ID = re.compile(r"[0-9a-f]{32}")


class UploadStore:
    def __init__(self, data_root: Path, quota: int) -> None:
        self.data_root, self.quota = data_root, quota
        self._folder = data_root / FOLDER
        self._lock = threading.Lock()

    def add(self, files: Mapping[PurePosixPath, IO[bytes]]) -> StoredUpload:
        """All of the files or none. Those that are already stored take no more room."""
        digest, size = hashlib.sha256(), 0
        for name, file in files.items():
            file.seek(0)
            contents = hashlib.file_digest(file, "sha256")  # type: ignore[call-overload]
            digest.update(f"{name}\0{contents.hexdigest()}".encode())
            if not file.tell():
                raise InvalidInput("the file is empty; send its contents", "file")
            size += file.tell()
        upload_id = digest.hexdigest()[:32]
        folder = self._folder / upload_id
        with self._lock:
            if all((folder / name).is_file() for name in files):
                # Retention counts from the latest upload.
                os.utime(folder)
            else:
                self._require_quota(size)
                self._write(files, folder, size)
        paths = [str(PurePosixPath(FOLDER, upload_id, name)) for name in files]
        now = datetime.now(UTC)
        return StoredUpload(path=paths[0], paths=paths, size=size, id=upload_id, uploaded_at=now)

    def listing(self) -> list[StoredUpload]:
        """Newest first."""
        found = (self.find(folder.name) for folder in self._folder.glob("*"))
        return sorted(filter(None, found), key=lambda one: (one.uploaded_at, one.id), reverse=True)

    def find(self, upload_id: str) -> StoredUpload | None:
        folder = self._folder / upload_id
        if not _ID.fullmatch(upload_id) or folder.is_symlink():
            return None
        with suppress(FileNotFoundError):
            if files := sorted(filter(Path.is_file, folder.rglob("*"))):
                paths = [file.relative_to(self.data_root).as_posix() for file in files]
                return StoredUpload(
                    path=paths[0],
                    paths=paths,
                    size=sum(file.stat().st_size for file in files),
                    id=upload_id,
                    uploaded_at=datetime.fromtimestamp(folder.stat().st_mtime, UTC),
                )
        return None

    def is_named_by(self, upload: StoredUpload, locations: Iterable[str]) -> bool:
        """Whether any of these paths and globs could take in one of its files."""
        stored = (self._folder / upload.id).parts
        for location in locations:
            parts = Path(os.path.normpath(self.data_root / location)).parts
            # A folder above the upload takes it in, and `**` takes in all that is below.
            parts = parts[: parts.index("**")] if "**" in parts else parts
            if all(a == b or fnmatchcase(a, b) for a, b in zip(stored, parts, strict=False)):
                return True
        return False

    def remove(self, upload: StoredUpload) -> None:
        """The folder is renamed first, so that no glob ever finds only some of its files."""
        doomed = self._folder / f"{_PARTIAL}{upload.id}"
        with self._lock, suppress(FileNotFoundError):
            shutil.rmtree(doomed, ignore_errors=True)
            (self._folder / upload.id).rename(doomed)
            shutil.rmtree(doomed)

    def remove_partial(self) -> None:
        """Delete unfinished uploads, except recent ones, which another server may be writing."""
        for folder in self._folder.glob(f"{_PARTIAL}*"):
            with suppress(OSError):
                if time.time() - folder.stat().st_mtime > 3600:
                    shutil.rmtree(folder)

    def _require_quota(self, size: int) -> None:
        if (used := sum(one.size for one in self.listing())) + size > self.quota:
            sizes = (ByteSize(n).human_readable(separator=" ") for n in (used, self.quota, size))
            message = (
                "uploads take {} of the {} allowed, and this one has {}; GET /v1/files lists "
                "them, and DELETE /v1/files/ID removes one"
            )
            raise Refusal("quota_exceeded", message.format(*sizes))

    def _write(self, files: Mapping[PurePosixPath, IO[bytes]], folder: Path, size: int) -> None:
        require_room(self.data_root, size)
        self._folder.mkdir(exist_ok=True)
        with TemporaryDirectory(prefix=_PARTIAL, dir=self._folder) as scratch:
            draft = Path(scratch, "files")
            for name, file in files.items():
                (draft / name).parent.mkdir(parents=True, exist_ok=True)
                with (draft / name).open("wb") as target:
                    file.seek(0)
                    shutil.copyfileobj(file, target)
                    target.flush()
                    os.fsync(target.fileno())
            shutil.rmtree(folder, ignore_errors=True)
            draft.rename(folder)
