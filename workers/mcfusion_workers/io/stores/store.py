"""What listing a job's data needs from any place that keeps files."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

from mcfusion_workers.io.reference import StoredFile

WILDCARD = re.compile(r"[*?[]")


class Store(ABC):
    """Serves one path, glob or URL of a job. A location is a full path or URL, with no last `/`."""

    @abstractmethod
    def matches(self) -> list[str]:
        """The files and folders that it names, in order. There is at least one."""

    @abstractmethod
    def fixed_part(self) -> str:
        """The location up to the folder in which its first wildcard is matched."""

    @abstractmethod
    def wild_parts(self) -> Sequence[str]:
        """The patterns that follow the fixed part, one for each level."""

    @abstractmethod
    def is_folder(self, location: str) -> bool: ...

    @abstractmethod
    def is_file(self, location: str) -> bool:
        """Also of one that was written after its folder was listed."""

    @abstractmethod
    def names_in(self, folder: str) -> Collection[str]:
        """The names of its files and folders. Empty if the job may not list it."""

    @abstractmethod
    def files_below(self, folder: str) -> list[str]:
        """At any depth, hidden ones too."""

    @abstractmethod
    def file(self, location: str) -> StoredFile:
        """Raises `InvalidInput` unless the job may read it."""

    def canonical(self, location: str) -> str:
        """The same for every route to a file or folder."""
        return location


def name_matches(name: str, pattern: str) -> bool:
    """As in a shell, `*` skips hidden files. It also skips Excel's lock files."""
    hidden = name.startswith((".", "~$")) and pattern[:1] != name[0]
    return not hidden and fnmatchcase(name, pattern)
