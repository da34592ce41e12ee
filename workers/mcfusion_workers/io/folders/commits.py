"""Which of the files in a table's folder are its current rows, by its writers' records."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from urllib.parse import unquote

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.folders import delta
from mcfusion_workers.io.stores.store import Store

_STREAM_LOG = "_spark_metadata"
_SUMMARY = "_metadata"
_ACID_FOLDER = re.compile(r"(base|(delete_)?delta_[0-9]{7,})_[0-9]{7,}(_v?[0-9]+)*")
_ICEBERG_VERSION = re.compile(r"(v[0-9]+|[0-9]+-.+)(\.gz)?\.metadata\.json(\.gz)?")
_DUCKLAKE_FILE = re.compile(r"ducklake[-_][0-9a-f]{8}-.*\.parquet")
# No table format keeps its rows in these.
_EXPORTS = (".csv", ".xlsx")


@dataclass
class Commits:
    """Looks in every folder above a file, since a glob or a partition may be all that was named.

    One serves all of an entry's locations, so that a long list does not read a log again and again.
    """

    _records: dict[str, _Records] = field(default_factory=dict)

    def delta_table(self, store: Store, location: str) -> tuple[delta.Snapshot, str] | None:
        """The table that it is in, and its path there. A folder's location must end with `/`."""
        for records, path in self._above(store, location):
            if delta.LOG in records.names and not path.endswith(_EXPORTS):
                with _about(records.folder):
                    return records.snapshot, path
        return None

    def is_current(self, store: Store, location: str) -> bool:
        """Of a file that no Delta log has selected."""
        for records, path in self._above(store, location):
            with _about(records.folder):
                if (current := records.is_current(store, location, path)) is not None:
                    return current
        return True

    def _above(self, store: Store, location: str) -> Iterator[tuple[_Records, str]]:
        folder, _, path = location.rpartition("/")
        folder = store.canonical(folder or "/")
        while "/" in folder:
            if folder not in self._records:
                self._records[folder] = _Records(store, folder)
            yield self._records[folder], path
            folder, _, name = folder.rpartition("/")
            path = f"{name}/{path}"


class _Records:
    """Those in one folder. Each is read when a file first needs it."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store, self.folder = store, folder
        self.names = store.names_in(folder)
        self._listed: Collection[str] | None = None

    @cached_property
    def snapshot(self) -> delta.Snapshot:
        return delta.snapshot(self._store, self.folder)

    def is_current(self, store: Store, location: str, path: str) -> bool | None:
        """None if this folder has no say about the file, which is at `path` below it."""
        if delta.LOG in self.names and (
            path.endswith(".parquet") or store.file(location).read(4) == b"PAR1"
        ):
            return False
        kind = "a DuckLake" if _DUCKLAKE_FILE.fullmatch(path) else self._unreadable_format
        if kind and not path.endswith(_EXPORTS):
            raise InvalidInput(
                f"is {kind} table, whose folder also holds superseded rows; export it as "
                "Parquet or Delta, or pass it from Python as a Ray Dataset"
            )
        if _STREAM_LOG in self.names and path.rpartition("/")[2].startswith("part-"):
            self._listed = self._listed or self._read_stream_log()
            return path.rpartition("/")[2] in self._listed
        if _SUMMARY in self.names and path.endswith(".parquet"):
            self._listed = self._read_summary() if self._listed is None else self._listed
            if self._listed and path not in self._listed:
                raise InvalidInput(
                    f"holds {quoted(path)}, which its `{_SUMMARY}` does not list; delete the file "
                    f"if an earlier write left it, or else delete `{_SUMMARY}`"
                )
        return False if path in self._withdrawn else None

    @cached_property
    def _unreadable_format(self) -> str | None:
        if ".hoodie" in self.names:
            return "a Hudi"
        if self.folder.endswith(".ducklake.files"):
            return "a DuckLake"
        if any(map(_ACID_FOLDER.fullmatch, self.names)):
            return "a transactional Hive"
        if any(map(_ICEBERG_VERSION.fullmatch, self._names_in("metadata"))):
            return "an Iceberg"
        if "schema-0" in self._names_in("schema") and "snapshot" in self.names:
            return "a Paimon"
        return None

    def _names_in(self, child: str) -> Collection[str]:
        location = f"{self.folder}/{child}"
        is_folder = child in self.names and self._store.is_folder(location)
        return self._store.names_in(location) if is_folder else ()

    @cached_property
    def _withdrawn(self) -> set[str]:
        """Databricks leaves replaced files in place, and those of writes that never committed."""
        withdrawn: set[str] = set()
        for name in self.names:
            if match := re.fullmatch(r"_(started|committed)_([0-9]+)", name):
                if match[1] == "committed":
                    record = json.loads(self._store.file(f"{self.folder}/{name}").read())
                    withdrawn.update(record["removed"])
                    written = {file for file in self.names if f"-tid-{match[2]}-" in file}
                    withdrawn.update(written - set(record["added"]))
                elif f"_committed_{match[2]}" not in self.names:
                    withdrawn.update(file for file in self.names if f"-tid-{match[2]}-" in file)
        return withdrawn

    def _read_stream_log(self) -> set[str]:
        """The names, which are unique, of the files that Spark's streaming sink has committed."""
        names = set()
        for log in self._store.files_below(f"{self.folder}/{_STREAM_LOG}"):
            if re.fullmatch(r"[0-9]+(\.compact)?", log.rpartition("/")[2]):
                _, *lines = self._store.file(log).read().splitlines()
                names |= {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
        return names

    def _read_summary(self) -> set[str]:
        """Dask and Arrow can list the files of a write in one Parquet footer."""
        from pyarrow.parquet import read_metadata

        location = f"{self.folder}/{_SUMMARY}"
        if self._store.is_folder(location):
            return set()
        with self._store.file(location).open() as stream:
            footer = read_metadata(stream)
        paths = {footer.row_group(k).column(0).file_path for k in range(footer.num_row_groups)}
        for path in paths - {""}:
            require(self._store, self.folder, path)
        return paths - {""}


def require(store: Store, folder: str, path: str) -> None:
    """A file that a table's record lists must be there."""
    if not store.is_file(f"{folder}/{path}"):
        raise InvalidInput(f"lacks its file {quoted(path)}; copy the whole table")


@contextmanager
def _about(folder: str) -> Iterator[None]:
    """Start a message with the table's name. A damaged record may raise anything at all."""
    name = shown(folder.rpartition("/")[2])
    try:
        yield
    except InvalidInput as error:
        raise error if error.field else InvalidInput(f"{name} {error.message}") from None
    except (FusionError, OSError, MemoryError):
        raise
    except Exception as error:
        raise InvalidInput(
            f"the record of {name}'s files is damaged ({shown(error, 80)}); write the table again"
        ) from None
