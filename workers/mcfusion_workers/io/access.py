"""What a job may open: files, and Python modules."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_FILE_BYTES, MAX_SUB_POSTERIORS
from mcfusion_core.text import natural_order, shown
from mcfusion_workers.io.reference import LocalFile, StoredFile

_WILDCARD = re.compile(r"[*?[]")


@dataclass(frozen=True)
class Access:
    base: Path = Path()
    """Relative paths start here: the job file's folder, or the service's data root."""
    confined: bool = False
    """Nothing outside `base` may be opened."""
    modules: frozenset[str] | None = None
    """The modules that a `python` entry may load. None allows any."""

    def resolve(
        self, locations: Sequence[str], field: str, pinned: bool = False
    ) -> list[StoredFile]:
        """The files that a job's paths and globs name, in order. Errors blame `field`.

        For a pinned entry call this on its node, whose own data root then applies, if it has one.
        """
        return [LocalFile(path) for path in self.local_paths(locations, field, pinned)]

    def local_paths(self, locations: Sequence[str], field: str, pinned: bool) -> list[Path]:
        """The absolute path of each file, once it has passed the checks."""
        if pinned and (root := os.environ.get("MCFUSION_DATA_ROOT")):
            return replace(self, base=Path(root), confined=True).local_paths(
                locations, field, False
            )
        found: dict[Path, Path] = {}
        for name in locations:
            for path in self._matches(name, field):
                if found.setdefault(path.resolve(), path) is not path:
                    raise InvalidInput(
                        f"{shown(path.name)} is named twice, so its data would count twice; "
                        "name it once",
                        field,
                    )
            if len(found) > MAX_SUB_POSTERIORS:
                raise InvalidInput(
                    f"names more than {MAX_SUB_POSTERIORS:,} files; join some of them", field
                )
        return list(found.values())

    def _matches(self, name: str, field: str) -> list[Path]:
        label = shown(name, 200)
        if re.match(r"\w+://", name):
            raise InvalidInput(f"{label} is a URL; download it and give the file's path", field)
        try:
            path = self.base.absolute() / (name if self.confined else Path(name).expanduser())
            self._confine(path, label, field)
            paths = [path] if path.exists() else self._expand(Path(name), path, label, field)
            for match in paths:
                if not match.is_file():
                    raise InvalidInput(
                        f"{label} is not a file; name a file, or several with a glob such as "
                        "`folder/*.csv`",
                        field,
                    )
                if match.stat().st_size > MAX_FILE_BYTES:
                    raise InvalidInput(
                        f"{shown(match.name)} is larger than {MAX_FILE_BYTES // 2**30} GiB, which "
                        "is the limit; split it into several files",
                        field,
                    )
        except (OSError, ValueError, RuntimeError) as error:
            reason = getattr(error, "strerror", None) or "not a usable path"
            raise InvalidInput(
                f"cannot open {label} ({reason.lower()}); check the path", field
            ) from None
        if not paths:
            start = "the data root" if self.confined else shown(self.base.absolute(), 200)
            raise InvalidInput(f"no file matches {label}; relative paths start at {start}", field)
        return paths

    def _expand(self, pattern: Path, path: Path, label: str, field: str) -> list[Path]:
        """A glob, one level at a time, so that no folder outside the root is ever listed."""
        own = len(pattern.parts) - (pattern.is_absolute() or str(pattern).startswith("~"))
        start = len(path.parts) - own
        paths = [Path(*path.parts[:start])]
        for part in path.parts[start:]:
            folders = [folder for folder in paths if folder.is_dir()]
            if not _WILDCARD.search(part):
                paths = [folder / part for folder in folders]
                continue
            for folder in folders:
                self._confine(folder, label, field)
            if part == "**":
                paths = [below for folder in folders for below in _tree(folder)]
            else:
                paths = [child for folder in folders for child in _children(folder, part)]
            paths = list({os.path.normpath(match): match for match in paths}.values())
        for match in paths:
            self._confine(match, label, field)
        return sorted(filter(_is_entry, paths), key=natural_order)

    def _confine(self, path: Path, label: str, field: str) -> None:
        if self.confined and not path.resolve().is_relative_to(self.base.resolve()):
            raise InvalidInput(
                f"{label} leads outside the data root; put the file there or upload it", field
            )


def existing_paths(location: str, base: Path) -> list[Path]:
    """Whatever a path or glob names on this machine, unchecked. It is not for opening files."""
    pattern = os.path.expanduser(location)  # noqa: PTH111
    matches = [pattern, *glob.glob(pattern, root_dir=base, recursive=True)]  # noqa: PTH207
    return [base / match for match in matches if os.path.lexists(base / match)]


def relocated(location: str, base: Path, folder: Path) -> str:
    """A path or glob that starts at `base`, rewritten to start at `folder`."""
    if location.startswith("~"):
        return location
    route = os.path.relpath(base.resolve(), folder.resolve())
    return Path(route if (base / location).exists() else glob.escape(route), location).as_posix()


def _children(folder: Path, pattern: str) -> list[Path]:
    """As in a shell, `*` skips hidden files. It also skips Excel's lock files."""
    return [
        child
        for child in folder.iterdir()
        if fnmatchcase(child.name, pattern)
        and (not child.name.startswith((".", "~$")) or pattern[0] == child.name[0])
    ]


def _tree(folder: Path) -> list[Path]:
    inner = [child for child in _children(folder, "*") if child.is_dir() and not child.is_symlink()]
    return [folder, *(below for child in inner for below in _tree(child))]


def _is_entry(path: Path) -> bool:
    """A broken link counts, so that a site whose file has gone is an error and not left out."""
    return os.path.lexists(path) and not path.is_dir()
