"""From what a path, glob or URL matches to the files that hold its data."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, natural_order, quoted, shown
from mcfusion_workers.io.folders.commits import Commits, require
from mcfusion_workers.io.folders.delta import LOG, Snapshot
from mcfusion_workers.io.folders.delta_globs import Glob, literal, select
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

    def path_of(self, file: StoredFile) -> str:
        """What to add to the listing's name. A Delta partition's files may be outside it."""
        folder = self.location
        while not f"{file.location}/".startswith(f"{folder}/"):
            folder = folder.rpartition("/")[0]
        return file.location[len(folder) :]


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
    pattern = (*literal(fixed), *store.wild_parts())
    for match in matches:
        is_folder = store.is_folder(match)
        if (logged := lister.logged(f"{match}/" if is_folder else match, pattern)) is not None:
            found += logged
        elif not is_folder:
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
    selections: dict[tuple[Snapshot, str, Glob], bool] = field(default_factory=dict)
    """For each glob that was matched against a Delta log, whether it took any file."""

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
        # A table's log counts too, as its first file may be newer than this listing.
        roots = [at.partition(f"/{LOG}/")[0] for at in below if f"/{LOG}/" in at]
        parents = [root for root in roots if self.is_data(root, folder, strictly=True)]
        parents += [location.rpartition("/")[0] for location in files]
        found = {at: self.logged(f"{at}/", literal(folder)) for at in dict.fromkeys(parents)}
        logged = [listing for listings in found.values() for listing in listings or ()]
        others = [location for location in files if found[location.rpartition("/")[0]] is None]
        if not logged:
            return self.table(folder, others, is_folder=True)
        # The listings of one snapshot share its `stored_names`.
        if len({id(listing.stored_names) for listing in logged}) > 1:
            raise InvalidInput(
                f"{_name(folder)} holds several Delta tables; name one, or list each of them"
            )
        if any(location.endswith(".parquet") for location in others):
            raise InvalidInput(
                f"{_name(folder)} holds a Delta table and other files; name the table itself"
            )
        self.skipped += map(_name, others)
        joined = {file: values for listing in logged for file, values in listing.files.items()}
        return [Listing(folder, joined, True, logged[0].stored_names)]

    def logged(self, match: str, pattern: Glob) -> list[Listing] | None:
        """All that the glob takes of the Delta table that `match` is in, or None if nothing.

        The log alone decides, so the table's further matches add nothing.
        """
        if (table := self.commits.delta_table(self.store, match)) is None:
            return None
        snapshot, path = table
        folder, is_folder = match.removesuffix(path).rstrip("/"), match.endswith("/")
        outer = partition_in(match.removesuffix(path))
        names_one_file = not is_folder and not self.store.wild_parts()
        if is_link := self.store.canonical(folder) != snapshot.folder:
            folder = snapshot.folder
            parent = literal(f"{folder}/{path}")[:-1]
            pattern = parent if is_folder else (*parent, pattern[-1])
        if (key := (snapshot, folder, pattern)) in self.selections:
            return [] if self.selections[key] else None
        if names_one_file:
            selected = {path: f"{folder}/{path}"} if path in snapshot.files else {}
        else:
            selected = select(snapshot, folder, pattern)
        self.selections[key] = bool(selected)
        tables: dict[str, dict[StoredFile, Written]] = {}
        for path in sorted(selected, key=natural_order):
            require(self.store, folder, path)
            files = tables.setdefault(match[:-1] if is_link and is_folder else selected[path], {})
            files[self.store.file(f"{folder}/{path}")] = {**outer, **snapshot.files[path]}
        return [
            Listing(at, files, at != next(iter(files)).location, snapshot.stored_names)
            for at, files in tables.items()
        ] or None

    def table(self, location: str, files: Sequence[str], is_folder: bool) -> list[Listing]:
        kept = {}
        for file in files:
            if self.commits.is_current(self.store, file):
                kept[self.store.file(file)] = partition_in(file)
            else:
                self.skipped.append(file.rpartition("/")[2])
        if is_folder:
            # Hive writes a file of no bytes for a bucket with no rows.
            kept = {file: values for file, values in kept.items() if file.size or "." in file.name}
            _check_one_table(location, kept)
        return [Listing(location, kept, is_folder)] if kept else []

    def notes(self, label: str) -> list[str]:
        versions = {key[0].version for key, took_files in self.selections.items() if took_files}
        notes = [f"{label}: read at version {k} of its Delta log." for k in sorted(versions)]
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
