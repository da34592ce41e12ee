"""What a job may open: files, folders, URLs and Python modules."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from mcfusion_core.errors import InvalidInput, about
from mcfusion_core.limits import MAX_FILE_BYTES, MAX_SUB_POSTERIORS
from mcfusion_core.text import shown
from mcfusion_workers.io.folders.commits import Commits
from mcfusion_workers.io.folders.listing import Listing, list_data
from mcfusion_workers.io.reference import StoredFile, StoredFolder
from mcfusion_workers.io.stores.disk import Disk
from mcfusion_workers.io.stores.store import Store


@dataclass(frozen=True)
class Access:
    base: Path = Path()
    """Relative paths start here: the job file's folder, or the service's data root."""
    confined: bool = False
    """Nothing outside `base` and `url_prefixes` may be opened."""
    modules: frozenset[str] | None = None
    """The modules that a `python` entry may load. None allows any."""
    url_prefixes: tuple[str, ...] = ()
    private: tuple[Path, ...] = ()
    """The service's state, which is not data even if `base` holds it."""
    exchange: Path | None = None
    """The folder of a job's messages to and from its sites. Only the driver opens it."""

    def resolve(
        self, locations: Sequence[str], field: str, pinned: bool = False
    ) -> list[StoredFile]:
        """Every file that holds the data of these locations, in order. See `find`."""
        return [file for found in self.find(locations, field, pinned) for file in _files(found)]

    def find(
        self, locations: Sequence[str], field: str, pinned: bool = False
    ) -> list[Listing | StoredFolder]:
        """The files and folders that a job's paths, globs and URLs name. Errors blame `field`.

        For a pinned entry call this on its node, whose own data root then applies, if it has one.
        """
        if pinned and (root := os.environ.get("MCFUSION_DATA_ROOT")):
            prefixes = split_prefixes(os.environ.get("MCFUSION_URL_PREFIXES", ""))
            on_node = replace(self, base=Path(root), confined=True, url_prefixes=prefixes)
            return on_node.find(locations, field)
        found: list[Listing | StoredFolder] = []
        seen, commits = set[str](), Commits()
        for location in locations:
            label = shown(location, 200)
            try:
                with about(label, field):
                    store = self._store(location, field)
                    listed = list_data(store, commits, label, alone=len(locations) == 1)
                    for file in (file for one in listed for file in _files(one)):
                        _check(file, store.canonical(file.location), seen)
            except (OSError, ValueError, RuntimeError) as error:
                reason = getattr(error, "strerror", None) or "not a usable path"
                raise InvalidInput(
                    f"cannot open {label} ({reason.lower()}); check the path", field
                ) from None
            found += listed
            if len(found) > MAX_SUB_POSTERIORS:
                raise InvalidInput(
                    f"names more than {MAX_SUB_POSTERIORS:,} files; name their folder, or join "
                    "some of them",
                    field,
                )
        return found

    def _store(self, location: str, field: str) -> Store:
        if not is_url(location):
            return Disk(location, field, self.base, self.confined, self.private)
        # Not at the top, so that only a job with a URL loads the stores' libraries.
        from mcfusion_workers.io.stores.bucket import Bucket

        return Bucket(location, field, self.url_prefixes if self.confined else None)


def is_url(location: str) -> bool:
    return re.match(r"\w+://", location) is not None


def split_prefixes(text: str) -> tuple[str, ...]:
    """The URLs in an operator's setting."""
    prefixes = tuple(text.replace(",", " ").split())
    if not all(re.match(r"\w+://[^/]", prefix) for prefix in prefixes):
        raise InvalidInput("must list URLs such as `s3://bucket/folder`", "MCFUSION_URL_PREFIXES")
    return prefixes


def existing_paths(location: str, base: Path) -> list[Path]:
    """Whatever a path or glob names on this machine, unchecked. It is not for opening files."""
    pattern = os.path.expanduser(location)  # noqa: PTH111
    matches = [pattern, *glob.glob(pattern, root_dir=base, recursive=True)]  # noqa: PTH207
    return [base / match for match in matches if os.path.lexists(base / match)]


def relocated(location: str, base: Path, folder: Path) -> str:
    """A path or glob that starts at `base`, rewritten to start at `folder`."""
    if location.startswith("~") or is_url(location):
        return location
    route = os.path.relpath(base.resolve(), folder.resolve())
    return Path(route if (base / location).exists() else glob.escape(route), location).as_posix()


def _files(found: Listing | StoredFolder) -> list[StoredFile]:
    return list(found.files if isinstance(found, Listing) else found.files.values())


def _check(file: StoredFile, identity: str, seen: set[str]) -> None:
    if identity in seen:
        raise InvalidInput(
            f"{shown(file.name)} is named twice, so its data would count twice; name it once"
        )
    seen.add(identity)
    if file.size > MAX_FILE_BYTES:
        raise InvalidInput(
            f"{shown(file.name)} is larger than {MAX_FILE_BYTES // 2**30} GiB, which is the "
            "limit; split it into several files"
        )
