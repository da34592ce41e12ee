"""What the loaders share whose entries have tables of rows: from each entry to its shards."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Generic, TypeVar, cast

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import CODE_KEYS, ShardedEntry
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.requests import Request, answer
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables import Source, sources_of
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.loading import Build, Loader
from mcfusion_workers.kinds.shards.copies import with_every_copy
from mcfusion_workers.kinds.shards.messages import Columns, DivideTables, Division, ReadHeader
from mcfusion_workers.kinds.shards.owner import PieceOwner
from mcfusion_workers.kinds.shards.pieces import read_pieces
from mcfusion_workers.kinds.shards.tables import Tables, source_of
from mcfusion_workers.sites.relay import SiteRelay
from mcfusion_workers.sites.study import Study

E = TypeVar("E", bound=ShardedEntry)
R = TypeVar("R")


@dataclass
class ShardLoader(Loader[E, Build | str]):
    """It first gives each entry one owner, which divides its tables, and then each shard one.

    A site holds its rows already, and is surveyed as its name.
    """

    kind: ClassVar[str]
    owner_type: ClassVar[type[PieceOwner]]

    columns: dict[int, Columns] = field(default_factory=dict)
    """By entry, once its tables are divided."""
    shard_entries: list[int] = field(default_factory=list)
    """The entry of each shard so far, in the order of their owners."""
    names: set[str] = field(default_factory=set)
    """Of the shards so far. Sites often give their files the same name."""

    @abstractmethod
    def columns_of(self, entries: Sequence[EntryTables[E]]) -> list[Columns]:
        """What the model of each entry reads."""

    def needs_values(self, index: int) -> bool:
        """Whether sites could give no exact draws of that entry's model."""
        return True

    def survey(self, index: int, entry: E) -> list[Build | str]:
        divisions = self.divisions[index]
        self.names.update(self.job.sites)
        names = [piece.name for division in divisions for piece in division.pieces]
        suffix = f" [{index}]" if self.names.intersection(names) else ""
        builds: list[Build | str] = [*entry.site_names]
        for division in divisions:
            source = source_of(division, self.sources[index][division.table])
            pieces = [replace(piece, name=piece.name + suffix) for piece in division.pieces]
            self.names.update(piece.name for piece in pieces)
            if _in_job(entry):
                # Cut here, so that each owner is sent only its own rows.
                frames, notes = read_pieces(source, pieces, self.columns[index])
                bare = replace(source, reference=None)
                builds += [
                    partial(self.owner_type, bare, piece, frame, notes)
                    for piece, frame in zip(pieces, frames, strict=True)
                ]
            else:
                builds += [partial(self.owner_type, source, piece) for piece in pieces]
        self.shard_entries += [index] * len(builds)
        return builds

    def install(self, builds: Mapping[int, Build | str]) -> None:
        super().install({owner: x for owner, x in builds.items() if not isinstance(x, str)})
        for owner, site in builds.items():
            if isinstance(site, str):
                self._relay.assign(owner, site)
                self.specification.sites.append(owner)

    @property
    def _relay(self) -> SiteRelay:
        assert isinstance(self.executor, SiteRelay)
        return self.executor

    def _enrol(self, index: int) -> list[int]:
        """The indices by which to ask the sites of that entry."""
        if not (sites := self.entries[index].site_names):
            return []
        values = self.specification.site_values = self._needs_values()
        if values and self.job.method == "envelope":
            raise InvalidInput(
                "this model has no envelope, so sites can give no exact draws of it; use `auto` or "
                "`smc`, which each site must allow with `values: true`",
                "method",
            )
        study = Study.of(self.job, index, self._relay.nonce, values)
        return [self._relay.enrol(site, study) for site in sites]

    def _needs_values(self) -> bool:
        """A likelihood that the user wrote has no envelope, even if no site holds it."""
        kinds = {entry.kind for entry in self.job.sub_posteriors}
        others = bool(kinds & {"likelihood", *CODE_KEYS})
        return self.job.method == "smc" or others or any(map(self.needs_values, self.entries))

    @cached_property
    def entries(self) -> dict[int, E]:
        listed = enumerate(self.job.sub_posteriors)
        return {index: cast(E, entry) for index, entry in listed if entry.kind == self.kind}

    @cached_property
    def divisions(self) -> dict[int, list[Division]]:
        """By entry. All are surveyed at once, so that they share their rounds."""
        tables = [
            EntryTables(
                self.executor, owner, index, entry, lambda: self.sources, self._enrol(index)
            )
            for owner, (index, entry) in enumerate(self.entries.items())
        ]
        self.columns = dict(zip(self.entries, self.columns_of(tables), strict=True))
        calls = [partial(one.divide, self.columns[one.index]) for one in tables]
        return with_every_copy(dict(zip(self.entries, self.executor.together(*calls), strict=True)))

    @cached_property
    def sources(self) -> dict[int, list[Source]]:
        """By entry. Until its tables are divided, each entry has one owner for all of them."""
        entries, access = self.entries, self.access
        self.executor.place([entry.resources for entry in entries.values()])
        tasks = {
            index: Task(owner, _find_tables, owner, index, entry, access)
            for owner, (index, entry) in enumerate(entries.items())
            if not (_in_job(entry) or entry.site_names)
        }
        found = dict(zip(tasks, self.executor.run([*tasks.values()]), strict=True))
        return found | {k: sources_of(k, x, access) for k, x in entries.items() if _in_job(x)}


@dataclass
class EntryTables(Generic[E]):
    """An entry's tables, which one owner holds whole until they are divided."""

    executor: Executor
    owner: int
    index: int
    entry: E
    find: Callable[[], Mapping[int, list[Source]]]
    """Gives every entry's tables to their owners, the first time that it is called."""
    sites: Sequence[int] = ()
    """If it has any, they hold its tables."""

    def header(self, expected: Sequence[str] = ()) -> list[str]:
        """Of the first table, or the columns that every site lists."""
        if not self.sites:
            return self._ask(ReadHeader(expected))
        first, *others = self.executor.ask(self.sites, ReadHeader(expected))
        for site, names in zip(self.entry.site_names[1:], others, strict=True):
            if odd := {*map(loosely, first)} ^ {*map(loosely, names)}:
                raise InvalidInput(
                    f"only one of {listed([self.entry.site_names[0], site])} offers "
                    f"{listed(sorted(odd))}; write out the terms in place of `.`",
                    f"sub_posteriors[{self.index}].formula",
                )
        return first

    def divide(self, columns: Columns) -> list[Division]:
        if (entry := self.entry).site_names:
            return []
        return self._ask(DivideTables(columns, entry.name, entry.shards, entry.split_by))

    def check_missing(self, used: Sequence[str]) -> None:
        """Each column under the entry's `missing` must exist."""
        unused = [x for x in self.entry.missing or () if loosely(x) not in map(loosely, used)]
        if unused and self.sites:
            raise InvalidInput(
                f"the model does not use {quoted(unused[0])}; remove it, or correct its spelling",
                f"sub_posteriors[{self.index}].missing",
            )
        names = self.header(used) if unused else []
        for name in unused:
            if loosely(name) not in map(loosely, names):
                raise InvalidInput(
                    f"there is no column {quoted(name)}; {suggestion(name, names)}",
                    f"sub_posteriors[{self.index}].missing",
                )

    def _ask(self, request: Request[Any, R]) -> R:
        sources = self.find()[self.index]
        if _in_job(self.entry):
            return answer(Tables(sources), request)
        return self.executor.ask([self.owner], request)[0]


def _in_job(entry: ShardedEntry) -> bool:
    """Its tables are data frames, which the coordinator has already."""
    return EntryData.of(entry).travels_with_job


def _find_tables(
    executor: Executor, owner: int, index: int, entry: ShardedEntry, access: Access
) -> list[Source]:
    """It lists files and reads none. No request can name a file, so this is a task."""
    sources = sources_of(index, entry, access)
    executor.hold(owner, Tables(sources))
    return sources
