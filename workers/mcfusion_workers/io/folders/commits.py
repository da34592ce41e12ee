"""Which of the files in a table's folder are its current rows, by its writers' records."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import unquote

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.folders import delta
from mcfusion_workers.io.stores.store import Store

_STREAM_LOG = "_spark_metadata"
_SUMMARY = "_metadata"
_ACID_FOLDER = re.compile(r"(base|(delete_)?delta_[0-9]{7,})_[0-9]{7,}(_v?[0-9]+)*")


class Standing(NamedTuple):
    is_current: bool
    snapshot: delta.Snapshot | None = None
    """Of the Delta table that the file is in."""
    path: str = ""
    """Below that table's folder."""


@dataclass
class Commits:
    """Looks in every folder above a file, since a glob or a partition may be all that was named.

    One serves all of an entry's locations, so that a long list does not read a log again and again.
    """

    _records: dict[str, _Records] = field(default_factory=dict)

    def standing(self, store: Store, location: str) -> Standing:
        folder, _, path = location.rpartition("/")
        folder = store.canonical(folder or "/")
        while "/" in folder:
            if folder not in self._records:
                with _about(folder):
                    self._records[folder] = _Records(store, folder)
            with _about(folder):
                if (standing := self._records[folder].standing(path)) is not None:
                    return standing
            folder, _, name = folder.rpartition("/")
            path = f"{name}/{path}"
        return Standing(True)


class _Records:
    """Those in one folder. Each is read when a file first needs it."""

    def __init__(self, store: Store, folder: str) -> None:
        self._store, self._folder = store, folder
        self._names = names = store.names_in(folder)
        self._snapshot: delta.Snapshot | None = None
        self._listed: Collection[str] | None = None
        self._format = _unreadable_format(store, folder, names)
        self._withdrawn = self._read_withdrawn()

    def standing(self, path: str) -> Standing | None:
        """None if this folder has no say about the file at `path` below it."""
        if path.endswith(".parquet") and delta.LOG in self._names:
            if self._snapshot is None:
                self._snapshot = delta.snapshot(self._store, self._folder)
                self._require(self._snapshot.files)
            return Standing(path in self._snapshot.files, self._snapshot, path)
        if self._format and not path.endswith((".csv", ".xlsx")):
            raise InvalidInput(
                f"is {self._format} table, whose folder also holds superseded rows; export it as "
                "Parquet or Delta, or pass it from Python as a Ray Dataset"
            )
        if _STREAM_LOG in self._names and path.rpartition("/")[2].startswith("part-"):
            self._listed = self._listed or self._read_stream_log()
            return Standing(path.rpartition("/")[2] in self._listed)
        if _SUMMARY in self._names and path.endswith(".parquet"):
            self._listed = self._read_summary() if self._listed is None else self._listed
            if self._listed and path not in self._listed:
                raise InvalidInput(
                    f"holds {quoted(path)}, which its `{_SUMMARY}` does not list; delete the file "
                    f"if an earlier write left it, or else delete `{_SUMMARY}`"
                )
        return Standing(False) if path in self._withdrawn else None

    def _require(self, paths: Collection[str]) -> None:
        present = set(self._store.files_below(self._folder))
        for path in paths:
            if f"{self._folder}/{path}" not in present:
                raise InvalidInput(f"lacks its file {quoted(path)}; copy the whole table")

    def _read_withdrawn(self) -> set[str]:
        """Databricks leaves replaced files in place, and those of writes that never committed."""
        withdrawn: set[str] = set()
        for name in self._names:
            if match := re.fullmatch(r"_(started|committed)_([0-9]+)", name):
                if match[1] == "committed":
                    record = json.loads(self._store.file(f"{self._folder}/{name}").read())
                    withdrawn.update(record["removed"])
                    written = {file for file in self._names if f"-tid-{match[2]}-" in file}
                    withdrawn.update(written - set(record["added"]))
                elif f"_committed_{match[2]}" not in self._names:
                    withdrawn.update(file for file in self._names if f"-tid-{match[2]}-" in file)
        return withdrawn

    def _read_stream_log(self) -> set[str]:
        """The names, which are unique, of the files that Spark's streaming sink has committed."""
        names = set()
        for log in self._store.files_below(f"{self._folder}/{_STREAM_LOG}"):
            if re.fullmatch(r"[0-9]+(\.compact)?", log.rpartition("/")[2]):
                _, *lines = self._store.file(log).read().splitlines()
                names |= {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
        return names

    def _read_summary(self) -> set[str]:
        """Dask and Arrow can list the files of a write in one Parquet footer."""
        from pyarrow.parquet import read_metadata

        location = f"{self._folder}/{_SUMMARY}"
        if self._store.is_folder(location):
            return set()
        with self._store.file(location).open() as stream:
            footer = read_metadata(stream)
        paths = {footer.row_group(k).column(0).file_path for k in range(footer.num_row_groups)}
        self._require(paths - {""})
        return paths - {""}


def _unreadable_format(store: Store, folder: str, names: Collection[str]) -> str | None:
    if ".hoodie" in names:
        return "a Hudi"
    if any(map(_ACID_FOLDER.fullmatch, names)):
        return "a transactional Hive"
    if "metadata" in names and "data" in names and store.is_folder(f"{folder}/metadata"):
        inside = store.names_in(f"{folder}/metadata")
        return "an Iceberg" if any(name.endswith(".metadata.json") for name in inside) else None
    return None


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
