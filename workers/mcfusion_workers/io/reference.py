"""A reference to data, wherever it is. Readers reach bytes only through one of these.

A new place to keep files is a `Store`, which hands out its own subclass of `StoredFile`.
"""

from __future__ import annotations

import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any


class Reference:
    """It can be pickled, and holds nothing open."""

    location: str
    """A full path or URL. For data that have none, what to call them."""

    @property
    def name(self) -> str:
        """A short name for messages."""
        return self.location.rpartition("/")[2]


@dataclass(frozen=True)
class StoredFile(Reference, ABC):
    """A file as it was listed. Its methods raise `OSError` if it cannot be reached."""

    location: str
    size: int
    """In bytes."""
    version: str
    """Changes when the contents do, so that two nodes can tell if they see the same file."""

    @abstractmethod
    def open(self) -> IO[bytes]:
        """A seekable stream, which the caller closes."""

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """The file or a copy of it, for a library that maps it into memory or needs a path."""
        with TemporaryDirectory(prefix="mcfusion-") as folder:
            # With no extension, since a library would unpack a `.gz` a second time.
            copy = Path(folder, "contents")
            with self.open() as stream, copy.open("wb") as target:
                shutil.copyfileobj(stream, target, 2**24)
            yield copy


class LocalFile(StoredFile):
    def __init__(self, path: Path) -> None:
        status = path.stat()
        super().__init__(str(path), status.st_size, f"{status.st_size} {status.st_mtime_ns}")

    def open(self) -> IO[bytes]:
        return Path(self.location).open("rb")

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        yield Path(self.location)


@dataclass(frozen=True, eq=False)
class StoredFolder(Reference):
    """A folder that is read as one thing and is not a table: a zarr store."""

    location: str
    files: Mapping[str, StoredFile]
    """All of them, by their paths below it."""


@dataclass(frozen=True, eq=False)
class InMemory(Reference):
    value: Any
    """A data frame, an array or the like, passed from Python."""
    location: str = "table"


def relative_names(locations: Sequence[str]) -> list[str]:
    """Each location below their common folder, which tells `a/site.csv` from `b/site.csv`."""
    paths = [Path("/", location) for location in locations]
    folder = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(folder).as_posix() for path in paths]
