"""URLs and their globs in an object store."""

from __future__ import annotations

import io
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import pyarrow as pa
from pyarrow.fs import FileSelector, FileType

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import listed, natural_order, shown
from mcfusion_workers.io.reference import StoredFile
from mcfusion_workers.io.stores.clients import CLIENTS, in_its_region, without_secrets
from mcfusion_workers.io.stores.settings import INSTANCE_CREDENTIALS
from mcfusion_workers.io.stores.store import WILDCARD, Store, name_matches

# Arrow gives every failure as an OSError, with the store's own code in its text.
_DENIED = re.compile(
    "ACCESS_DENIED|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH|ExpiredToken|PERMISSION_DENIED"
    "|UNAUTHENTICATED|AuthenticationFailed|Authorization(Failure|PermissionMismatch)"
)
_BUFFER_BYTES = 2**16


class _Denied(FusionError):
    pass


class RemoteFile(StoredFile):
    """It holds no credentials: each node reads with those of its environment."""

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_Ranges(self), _BUFFER_BYTES)


class _Ranges(io.RawIOBase):
    """Each read is one ranged request, which gives all its bytes or raises `FusionError`."""

    def __init__(self, file: RemoteFile) -> None:
        self._file, self._position = file, 0
        self._stream = _request(file.location, lambda client, path: client.open_input_file(path))
        if self._stream.size() != file.size:
            raise FusionError(
                f"{shown(file.location, 200)} changed while the job was reading it; run the job "
                "again once its writer has finished"
            )

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._file.size)[whence]
        if position < 0:
            raise OSError("the file is too short")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._file.size)

    def _take(self, most: int) -> bytes:
        count = min(most, self._file.size - self._position)
        if count <= 0:
            return b""
        with _reaching(self._file.location):
            data: bytes = self._stream.read_at(count, self._position)
            if len(data) != count:
                raise OSError(f"{len(data):,} of {count:,} bytes arrived")
        self._position += count
        return data


class Bucket(Store):
    def __init__(self, given: str, field: str, prefixes: Sequence[str] | None) -> None:
        """Only URLs below `prefixes` may be listed or read. None allows any."""
        self._url, self._field, self._prefixes = given.rstrip("/"), field, prefixes
        self._label = shown(without_secrets(given), 200)
        self._files: dict[str, RemoteFile] = {}
        self._names: dict[str, set[str]] = {}
        scheme, _, path = self._url.partition("://")
        self._scheme, self._parts = scheme, path.split("/")
        if scheme not in CLIENTS:
            raise InvalidInput(
                f"{self._label} is a URL that cannot be read; download it and give the file's "
                "path, or use `s3://`, `gs://` or `az://`",
                field,
            )
        if {"", ".", ".."} & set(self._parts) or WILDCARD.search(self._parts[0]):
            raise InvalidInput(
                f"{self._label} is not a usable URL; write it as `{scheme}://bucket/key`", field
            )
        if not self._allowed(self.fixed_part()):
            cure = f"use data below {listed(prefixes)}, or " if prefixes else ""
            raise InvalidInput(
                f"this server may not read {self._label}; {cure}ask its operator to list it in "
                "MCFUSION_URL_PREFIXES",
                field,
            )

    def matches(self) -> list[str]:
        start = self.fixed_part()
        try:
            # Listing first shows wrong credentials, of which a HEAD request gives no reason.
            self._list(start, recursive=True)
        except _Denied:
            # Credentials may allow reading an object, and not listing its bucket.
            if self.wild_parts() or not self.is_file(start):
                raise
            self._names[start] = set()
        found = [start] if self._names[start] or self.is_file(start) else []
        for part in self.wild_parts():
            found = [match for at in found for match in self._step(at, part)]
        if not found:
            raise InvalidInput(
                f"nothing in the store matches {self._label}; check the bucket and the key",
                self._field,
            )
        return sorted(set(found), key=natural_order)

    def fixed_part(self) -> str:
        wild = (k for k, part in enumerate(self._parts) if WILDCARD.search(part))
        return f"{self._scheme}://" + "/".join(self._parts[: next(wild, len(self._parts))])

    def wild_parts(self) -> Sequence[str]:
        return self._parts[self.fixed_part().count("/") - 1 :]

    def is_file(self, location: str) -> bool:
        is_key = location.count("/") > 2
        if location not in self._files and is_key and self._allowed(location):
            self._note(_request(location, lambda client, path: client.get_file_info(path)))
        return location in self._files

    def is_folder(self, location: str) -> bool:
        # Some writers mark a folder by an empty object of the same name.
        return bool(self._names.get(location)) or location not in self._files

    def names_in(self, folder: str) -> Collection[str]:
        if folder not in self._names and "://" in folder and self._allowed(folder):
            try:
                self._list(folder, recursive=False)
            except _Denied:  # Credentials often cover only a prefix.
                self._names[folder] = set()
        return self._names.get(folder, ())

    def files_below(self, folder: str) -> list[str]:
        if not f"{folder}/".startswith(f"{self.fixed_part()}/"):
            self._list(folder, recursive=True)
        below = (url for url in self._files if url.startswith(f"{folder}/"))
        return [url for url in below if not self.is_folder(url)]

    def file(self, location: str) -> RemoteFile:
        return self._files[location]

    def _step(self, folder: str, pattern: str) -> Iterator[str]:
        names = self._names.get(folder, ())
        if pattern != "**":
            yield from (f"{folder}/{name}" for name in names if name_matches(name, pattern))
        elif names:
            yield folder
            for child in self._step(folder, "*"):
                yield from self._step(child, pattern)

    def _list(self, folder: str, recursive: bool) -> None:
        names = defaultdict[str, set[str]](set, {folder: set()})

        def entries(client: Any, path: str) -> Any:
            selector = FileSelector(path, allow_not_found=True, recursive=recursive)
            with suppress(NotADirectoryError):
                return client.get_file_info(selector)
            return []

        for entry in _request(folder, entries):
            url = self._note(entry)
            while len(url) > len(folder):
                url, _, name = url.rpartition("/")
                names[url].add(name)
        self._names.update(names)

    def _note(self, entry: Any) -> str:
        url = f"{self._scheme}://{entry.path.rstrip('/')}"
        if entry.type == FileType.File:
            self._files[url] = RemoteFile(url, entry.size, f"{entry.size} {entry.mtime_ns}")
        return url

    def _allowed(self, url: str) -> bool:
        """A prefix ends at a `/`, so that `s3://b/open` does not admit `s3://b/open-secret`."""
        return self._prefixes is None or any(
            f"{url}/".startswith(f"{prefix.rstrip('/')}/") for prefix in self._prefixes
        )


def _request(url: str, operation: Callable[[Any, str], Any]) -> Any:
    """The operation is given the client and the URL's path."""
    with _reaching(url):
        return in_its_region(url, operation)


@contextmanager
def _reaching(url: str) -> Iterator[None]:
    """A failure is the store's or the node's, so not `InvalidInput`."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        if _DENIED.search(str(error)):
            raise _Denied(
                f"the store refused access to {shown(url, 200)}; check the credentials on every "
                "node, which for a folder or a glob must allow listing, or set "
                f"{INSTANCE_CREDENTIALS}=1 to use the machine's own"
            ) from None
        reason = "it is gone" if isinstance(error, FileNotFoundError) else str(error)
        raise FusionError(
            f"cannot read {shown(url, 200)} ({shown(without_secrets(reason), 300)}); check the "
            "store, its endpoint and its region, and run the job again"
        ) from None
