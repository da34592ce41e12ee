"""From what a path, glob or URL matches to the files that hold its data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, natural_order, quoted, shown
from mcfusion_workers.io.folders.commits import Commits
from mcfusion_workers.io.folders.partitions import Written, partition_in
from mcfusion_workers.io.reference import StoredFile, StoredFolder
from mcfusion_workers.io.stores.store import Store

_ZARR = {"zarr.json", ".zgroup", ".zarray"}
# What writers keep beside their data. None of it is worth a note.
_MARKER = re.compile(
    r"_SUCCESS|_(common_)?metadata|_(started|committed)_\w+|_delta_log|_spark_metadata"
    r"|_symlink_format_manifest|.*_\$folder\$|.*\.crc|\.DS_Store"
)
_UNFINISHED = re.compile(
    r"_temporary|_(task_)?tmp\..*|_impala_insert_staging|__magic.*|.*\.(_COPYING_|inprogress.*)"
)


@dataclass(frozen=True)
class Listing:
    """A file, or a folder whose files are one table."""

    location: str
    files: Mapping[StoredFile, Written]
    """With the partition values of each."""
    is_folder: bool = False
    stored_names: Mapping[str, str] | None = None
    notes: list[str] = field(default_factory=list)


def list_data(
    store: Store, commits: Commits, label: str, alone: bool
) -> list[Listing | StoredFolder]:
    """A single file that is an entry's only location (`alone`) is read even if a log drops it."""
    matches, fixed = store.matches(), store.fixed_part()
    if alone and matches == [fixed] and not store.is_folder(fixed):
        return [Listing(fixed, {store.file(fixed): partition_in(fixed)})]
    lister, found = _Lister(store, commits), list[Listing | StoredFolder]()
    matches = [match for match in matches if lister.is_data(match, fixed, strictly=False)]
    # `**/*` matches folders as well as what is in them.
    outer = {match[: slash.start()] for match in matches for slash in re.finditer("/", match)}
    matches = [match for match in matches if match not in outer]
    only_folders = all(map(store.is_folder, matches))
    for match in matches:
        if not store.is_folder(match):
            found += lister.table(match, [match], is_folder=False)
        elif _ZARR.intersection(store.names_in(match)):
            members = {at[len(match) + 1 :]: store.file(at) for at in store.files_below(match)}
            found.append(StoredFolder(match, members))
        elif only_folders or re.search(r"=|\.parquet$", match.rpartition("/")[2]):
            found += lister.folder(match)
    if not found:
        cause = "only files that are unfinished or superseded" if lister.skipped else "no data file"
        raise InvalidInput(f"{label} holds {cause}; name the folder of a finished table")
    if isinstance(found[0], Listing):
        found[0].notes.extend(lister.notes(label))
    return found


@dataclass
class _Lister:
    store: Store
    commits: Commits
    skipped: list[str] = field(default_factory=list)
    versions: set[int] = field(default_factory=set)

    def is_data(self, location: str, start: str, strictly: bool) -> bool:
        """False if a name below `start` marks the file as hidden, unfinished or metadata."""
        names = location[len(start) :].split("/")
        if any(map(_MARKER.fullmatch, names)):
            return False
        # In a table's folder, and for any Parquet file, `_` hides a name.
        hiding = ("_", ".", "~$") if strictly else ("_",) if location.endswith(".parquet") else ()
        for name in names:
            if _UNFINISHED.fullmatch(name) or (name.startswith(hiding) and "=" not in name):
                self.skipped.append("/".join(names).lstrip("/"))
                return False
        return True

    def folder(self, folder: str) -> list[Listing]:
        below = sorted(self.store.files_below(folder), key=natural_order)
        files = [location for location in below if self.is_data(location, folder, strictly=True)]
        return self.table(folder, files, is_folder=True)

    def table(self, location: str, files: Sequence[str], is_folder: bool) -> list[Listing]:
        standings = {file: self.commits.standing(self.store, file) for file in files}
        snapshots = {id(one.snapshot): one.snapshot for one in standings.values() if one.snapshot}
        if len(snapshots) > 1:
            raise InvalidInput(
                f"{_name(location)} holds several Delta tables; name one, or list each of them"
            )
        snapshot, kept = next(iter(snapshots.values()), None), {}
        for file, standing in standings.items():
            if standing.is_current and standing.snapshot is snapshot:
                logged = snapshot.files[standing.path] if snapshot else {}
                outer = file[: len(file) - len(standing.path)]
                kept[self.store.file(file)] = {**partition_in(outer), **logged}
            elif standing.is_current and file.endswith(".parquet"):
                raise InvalidInput(
                    f"{_name(location)} holds a Delta table and other files; name the table itself"
                )
            else:
                self.skipped.append(file.rpartition("/")[2])
        if is_folder:
            # Hive writes a file of no bytes for a bucket with no rows.
            kept = {file: values for file, values in kept.items() if file.size or "." in file.name}
            _check_one_table(location, kept)
        self.versions.update([snapshot.version] if snapshot else [])
        stored_names = snapshot.stored_names if snapshot else None
        return [Listing(location, kept, is_folder, stored_names)] if kept else []

    def notes(self, label: str) -> list[str]:
        notes = [f"{label}: read at version {k} of its Delta log." for k in sorted(self.versions)]
        if self.skipped:
            notes.append(
                f"{label}: skipped {counted(len(self.skipped), 'file')} as hidden, unfinished or "
                f"superseded, such as {quoted(self.skipped[0])}."
            )
        return notes


def _check_one_table(folder: str, files: Mapping[StoredFile, Written]) -> None:
    layouts = {
        (PurePosixPath(file.name).suffix.lower(), *partition): file.location[len(folder) + 1 :]
        for file, partition in files.items()
    }
    if len(layouts) > 1:
        one, other, *_ = layouts.values()
        raise InvalidInput(
            f"{_name(folder)} is not one table, since {quoted(one)} and {quoted(other)} differ in "
            "their format or partition columns; move one, or choose the files with a glob"
        )


def _name(location: str) -> str:
    return shown(location.rpartition("/")[2])
