"""The `regression` kind. All such entries in a job are one model, with one prior."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any, TypeVar

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.job.family_names import PACKAGE, family_names
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.requests import Request, answer
from mcfusion_core.text import quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables import Source, sources_of
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.loading import Build, Loader
from mcfusion_workers.kinds.regression.coordinator.coordination import ModelCoordinator
from mcfusion_workers.kinds.regression.coordinator.priors import uses_default
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.parsing import parse_model
from mcfusion_workers.kinds.regression.messages import (
    DivideTables,
    Division,
    ModelText,
    ReadHeader,
)
from mcfusion_workers.kinds.regression.owner.pieces import read_pieces
from mcfusion_workers.kinds.regression.owner.shard import Shard
from mcfusion_workers.kinds.regression.owner.tables import Tables, source_of

R = TypeVar("R")


@dataclass
class RegressionLoader(Loader[RegressionEntry, Build]):
    texts: list[ModelText] = field(default_factory=list)
    """Of each shard, in the order of their owners."""
    names: set[str] = field(default_factory=set)
    """Of the shards so far. Sites often give their files the same name."""
    sites: set[str] = field(default_factory=set)
    """What `site_column` holds in the entries so far."""

    @classmethod
    def preload(cls) -> None:
        for name in family_names():
            import_module(f"{PACKAGE}.{name}")
        import_module("mcfusion_workers.io.tables.delimited")

    def survey(self, index: int, entry: RegressionEntry) -> list[Build]:
        text, divisions = self._divided[index]
        pieces = [piece for division in divisions for piece in division.pieces]
        if entry.site_column:
            self._check_sites_differ(index, entry, {piece.site for piece in pieces})
        suffix = f" [{index}]" if self.names.intersection(piece.name for piece in pieces) else ""
        builds: list[Build] = []
        for division in divisions:
            source = source_of(division, self._sources[index][division.table])
            pieces = [replace(piece, name=piece.name + suffix) for piece in division.pieces]
            self.names.update(piece.name for piece in pieces)
            if _in_job(entry):
                # Cut here, so that each owner is sent only its own rows.
                frames, notes = read_pieces(source, pieces, text.model)
                bare = replace(source, reference=None)
                builds += [
                    partial(Shard, bare, *x, notes) for x in zip(pieces, frames, strict=True)
                ]
            else:
                builds += [partial(Shard, source, piece) for piece in pieces]
        self.texts += [text] * len(builds)
        return builds

    def settle(self, surveyed: Mapping[int, Build]) -> None:
        self.install(surveyed)
        others = any(entry.kind != "regression" for entry in self.job.sub_posteriors)
        bounded = any(None not in (b.lower, b.upper) for b in self.job.parameters.values())
        texts = dict(zip(surveyed, self.texts, strict=True))
        ModelCoordinator(self.executor, texts, self.specification).agree_model(
            other_information=others or bounded or self.job.prior is not None
        )
        for predictor in self.specification.predictors:
            if predictor["site_column"]:
                predictor["sites"] = [[*site] for site in self._site_tables(predictor["entries"])]

    def _site_tables(self, entries: Any) -> dict[tuple[int, str, str], None]:
        return {
            (index, self._sources[index][division.table].name, piece.site): None
            for index, (_, divisions) in self._divided.items()
            if index in entries
            for division in divisions
            for piece in division.pieces
        }

    @cached_property
    def _entries(self) -> dict[int, RegressionEntry]:
        return {k: x for k, x in enumerate(self.job.sub_posteriors) if x.kind == "regression"}

    @cached_property
    def _divided(self) -> dict[int, tuple[ModelText, list[Division]]]:
        """By entry. All are surveyed at once, so that they share their rounds."""
        executor = self.executor
        tables = [
            _EntryTables(executor, owner, index, entry, lambda: self._sources)
            for owner, (index, entry) in enumerate(self._entries.items())
        ]
        texts = executor.together(*(one.model_text for one in tables))
        for position, text in enumerate(texts):
            _check_same_model(text, texts[:position])
        divisions = executor.together(
            *(partial(x.ask, DivideTables(text)) for x, text in zip(tables, texts, strict=True))
        )
        return dict(zip(self._entries, zip(texts, divisions, strict=True), strict=True))

    @cached_property
    def _sources(self) -> dict[int, list[Source]]:
        """By entry. Until its tables are divided, each entry has one owner for all of them."""
        entries, access = self._entries, self.access
        self.executor.place([entry.resources for entry in entries.values()])
        tasks = {
            index: Task(owner, _find_tables, owner, index, entry, access)
            for owner, (index, entry) in enumerate(entries.items())
            if not _in_job(entry)
        }
        found = dict(zip(tasks, self.executor.run([*tasks.values()]), strict=True))
        return {k: found.get(k) or sources_of(k, entry, access) for k, entry in entries.items()}

    def _check_sites_differ(self, index: int, entry: RegressionEntry, sites: set[str]) -> None:
        if not entry.name and (shared := sites & self.sites):
            raise InvalidInput(
                f"would hold {quoted(min(shared))} here and in an earlier entry, which makes them "
                "one site; give each entry a `name`",
                f"sub_posteriors[{index}].site_column",
            )
        self.sites |= sites


@dataclass
class _EntryTables:
    """An entry's tables, which one owner holds whole until they are divided."""

    executor: Executor
    owner: int
    index: int
    entry: RegressionEntry
    find: Callable[[], Mapping[int, list[Source]]]
    """Gives every entry's tables to their owners, the first time that it is called."""

    def ask(self, request: Request[Any, R]) -> R:
        sources = self.find()[self.index]
        if _in_job(self.entry):
            return answer(Tables(sources), request)
        return self.executor.ask([self.owner], request)[0]

    def model_text(self) -> ModelText:
        header: list[str] = []

        def read_header(expected: list[str]) -> list[str]:
            header[:] = self.ask(ReadHeader(expected))
            return header

        model = parse_model(self.index, self.entry, read_header)
        text = ModelText.of(self.index, self.entry, header)
        self._check_missing(model)
        return text

    def _check_missing(self, model: RegressionModel) -> None:
        used = [node.value for node in model.columns]
        unused = [x for x in self.entry.missing or () if loosely(x) not in map(loosely, used)]
        names = self.ask(ReadHeader(used)) if unused else []
        for name in unused:
            if loosely(name) not in map(loosely, names):
                raise InvalidInput(
                    f"there is no column {quoted(name)}; {suggestion(name, names)}",
                    f"sub_posteriors[{self.index}].missing",
                )


def _in_job(entry: RegressionEntry) -> bool:
    """Its tables are data frames, which the coordinator has already."""
    return EntryData.of(entry).travels_with_job


def _find_tables(
    executor: Executor, owner: int, index: int, entry: RegressionEntry, access: Access
) -> list[Source]:
    """It lists files and reads none. No request can name a file, so this is a task."""
    sources = sources_of(index, entry, access)
    executor.hold(owner, Tables(sources))
    return sources


def _check_same_model(text: ModelText, earlier: Sequence[ModelText]) -> None:
    first, path = [*earlier, text][0], f"sub_posteriors[{text.index}]"
    cure = "regression entries are one model with one prior, so give them the same `prior`"
    if text.entry.prior != first.entry.prior:
        raise InvalidInput(f"differs from an earlier entry's; {cure}", f"{path}.prior")
    if text.entry.group_effects != first.entry.group_effects:
        raise InvalidInput(
            "differs from an earlier entry's; give every regression entry the same",
            f"{path}.group_effects",
        )
    family, first_family = text.model.family, first.model.family
    if isinstance(family, LevelledFamily) and any(
        isinstance(other.model.family, LevelledFamily) and other.model.family != family
        for other in earlier
    ):
        raise InvalidInput(
            "entries share the outcome's levels, so give them the same `levels` and `family`",
            f"{path}.levels",
        )
    unlike = len({(x.link, isinstance(x, LevelledFamily)) for x in (family, first_family)}) > 1
    if uses_default(text.entry.prior) and unlike:
        raise InvalidInput(
            f"`{text.entry.family}` and `{first.entry.family}` have no default prior in common; "
            f"{cure}",
            f"{path}.family",
        )
