"""Paths and globs on this node."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import natural_order, quoted, shown
from mcfusion_workers.io.reference import LocalFile
from mcfusion_workers.io.stores.store import WILDCARD, Store, name_matches


@dataclass
class Disk(Store):
    given: str
    field: str
    base: Path
    confined: bool
    private: tuple[Path, ...]

    def __post_init__(self) -> None:
        self._label = shown(self.given, 200)
        path = Path(self.given) if self.confined else Path(self.given).expanduser()
        self._path = self.base.absolute() / path
        self._confine(self._path)

    def matches(self) -> list[str]:
        paths = [self._path] if self._path.exists() else self._expand()
        if not paths:
            start = "the data root" if self.confined else shown(self.base.absolute(), 200)
            raise InvalidInput(
                f"no file matches {self._label}; relative paths start at {start}", self.field
            )
        return list(map(str, paths))

    def fixed_part(self) -> str:
        if self._path.exists():
            return str(self._path)
        parts = self._path.parts
        wild = (k for k in range(self._start, len(parts)) if WILDCARD.search(parts[k]))
        return str(Path(*parts[: next(wild, len(parts))]))

    def wild_parts(self) -> Sequence[str]:
        return self._path.relative_to(self.fixed_part()).parts

    def is_file(self, location: str) -> bool:
        self._confine(Path(location))
        return Path(location).is_file()

    def is_folder(self, location: str) -> bool:
        return Path(location).is_dir()

    def names_in(self, folder: str) -> Collection[str]:
        if not self._inside(Path(folder)) or not os.access(folder, os.R_OK):
            return ()
        return {child.name for child in Path(folder).iterdir()}

    def files_below(self, folder: str) -> list[str]:
        return list(map(str, self._walk(Path(folder), frozenset())))

    def file(self, location: str) -> LocalFile:
        path = Path(location)
        self._confine(path)
        if self.private and any(map(path.resolve().is_relative_to, self.private)):
            raise InvalidInput(
                f"{quoted(path.name)} is part of the service's state, not data; name another "
                "file, or narrow the glob",
                self.field,
            )
        if not path.is_file():
            raise InvalidInput(
                f"{shown(path.name)} in {self._label} is not a file; restore or remove it",
                self.field,
            )
        return LocalFile(path)

    def canonical(self, location: str) -> str:
        return os.path.realpath(location)

    @property
    def _start(self) -> int:
        """How many parts of the path come from its base, and so are not patterns."""
        pattern = Path(self.given)
        given = len(pattern.parts) - (pattern.is_absolute() or self.given.startswith("~"))
        return len(self._path.parts) - given

    def _expand(self) -> list[Path]:
        """A glob, one level at a time, so that no folder outside the root is ever listed."""
        paths = [Path(*self._path.parts[: self._start])]
        for part in self._path.parts[self._start :]:
            folders = [folder for folder in paths if folder.is_dir()]
            if not WILDCARD.search(part):
                paths = [folder / part for folder in folders]
                continue
            for folder in folders:
                self._confine(folder)
            if part == "**":
                paths = [below for folder in folders for below in _tree(folder)]
            else:
                paths = [child for folder in folders for child in _children(folder, part)]
            paths = list({os.path.normpath(match): match for match in paths}.values())
        for match in paths:
            self._confine(match)
        # A broken link counts, so that a site whose file has gone is an error and not left out.
        return sorted(filter(os.path.lexists, paths), key=natural_order)

    def _walk(self, folder: Path, above: frozenset[Path]) -> Iterator[Path]:
        """It follows links, since a partition that was skipped would not be missed."""
        self._confine(folder)
        if (real := folder.resolve()) in above:
            return
        for child in folder.iterdir():
            yield from self._walk(child, above | {real}) if child.is_dir() else [child]

    def _inside(self, path: Path) -> bool:
        return not self.confined or path.resolve().is_relative_to(self.base.resolve())

    def _confine(self, path: Path) -> None:
        if not self._inside(path):
            raise InvalidInput(
                f"{self._label} leads outside the data root; put the file there or upload it",
                self.field,
            )


def _children(folder: Path, pattern: str) -> list[Path]:
    return [child for child in folder.iterdir() if name_matches(child.name, pattern)]


def _tree(folder: Path) -> list[Path]:
    inner = [child for child in _children(folder, "*") if child.is_dir() and not child.is_symlink()]
    return [folder, *(below for child in inner for below in _tree(child))]
