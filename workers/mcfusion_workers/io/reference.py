"""A reference to data, wherever it is. Readers reach bytes only through one of these.

A new place to keep files is a `Store`, which hands out its own subclass of `StoredFile`.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any


class Reference(ABC):
    """It can be pickled, and holds nothing open."""

    @property
    @abstractmethod
    def name(self) -> str:
        """A short name for messages, such as a file's name without its folder."""


class StoredFile(Reference):
    """Its methods raise `OSError` if the file cannot be reached."""

    @property
    @abstractmethod
    def location(self) -> str:
        """Where it is, in full."""

    @property
    @abstractmethod
    def size(self) -> int:
        """In bytes."""

    @property
    @abstractmethod
    def version(self) -> str:
        """Changes when the contents do, so that two nodes can tell if they see the same file."""

    @abstractmethod
    def open(self) -> IO[bytes]:
        """A seekable stream, which the caller closes."""

    @abstractmethod
    def on_disk(self) -> AbstractContextManager[Path]:
        """The file or a copy of it, for a library that maps it into memory or needs a path."""

    @property
    def name(self) -> str:
        return os.path.basename(self.location)  # noqa: PTH119 - a location need not be a path

    @property
    def signature(self) -> bytes:
        """The first four bytes, which tell the format more reliably than an extension."""
        return self.read(4)

    def read(self, size: int = -1) -> bytes:
        with self.open() as stream:
            return stream.read(size)


@dataclass(frozen=True)
class LocalFile(StoredFile):
    path: Path

    @property
    def location(self) -> str:
        return str(self.path)

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @property
    def version(self) -> str:
        status = self.path.stat()
        return f"{status.st_size} {status.st_mtime_ns}"

    def open(self) -> IO[bytes]:
        return self.path.open("rb")

    def on_disk(self) -> AbstractContextManager[Path]:
        return nullcontext(self.path)


@dataclass(frozen=True, eq=False)
class StoredFolder(Reference):
    """A folder that is read as one thing and is not a table: a zarr store."""

    location: str
    files: Mapping[str, StoredFile]
    """All of them, by their paths below it."""

    @property
    def name(self) -> str:
        return self.location.rpartition("/")[2]


@dataclass(frozen=True, eq=False)
class InMemory(Reference):
    value: Any
    """A data frame, an array or the like, passed from Python."""
    label: str = "table"

    @property
    def name(self) -> str:
        return self.label


def relative_names(locations: Sequence[str]) -> list[str]:
    """Each location below their common folder, which tells `a/site.csv` from `b/site.csv`."""
    paths = [Path("/", location) for location in locations]
    folder = os.path.commonpath([path.parent for path in paths])
    return [path.relative_to(folder).as_posix() for path in paths]
