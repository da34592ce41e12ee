"""The `regression` kind. All such entries in a job are one model, with one prior."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.job.family_names import PACKAGE, family_names
from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.text import quoted, suggestion
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables import open_table
from mcfusion_workers.io.tables.locating import beside_data, sources_of
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.loader import Build, Loader
from mcfusion_workers.kinds.regression.coordinator.coordination import ModelCoordinator
from mcfusion_workers.kinds.regression.coordinator.priors import uses_default
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.parsing import parse_model
from mcfusion_workers.kinds.regression.owner.pieces import Piece, read_pieces
from mcfusion_workers.kinds.regression.owner.shard import Shard
from mcfusion_workers.kinds.regression.owner.sizing import pieces_of

_EXTENSIONS = "csv|tsv|txt|parquet|xlsx|dta|z?sav|por|sas7bdat|xpt|feather|arrow|gz|bz2|xz|zst|zip"


@dataclass
class RegressionLoader(Loader[RegressionEntry]):
    models: list[RegressionModel] = field(default_factory=list)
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
        header = partial(beside_data, self.executor, entry, _header, index, entry, self.access)
        model = parse_model(index, entry, header)
        self._check_same_model(index, entry, model)
        _check_missing(index, entry, model, header)
        pieces = beside_data(self.executor, entry, _pieces, entry, model, self.access)
        if entry.site_column:
            self._check_sites_differ(index, entry, {piece.site for piece in pieces})
        if self.names.intersection(piece.name for piece in pieces):
            pieces = [replace(piece, name=f"{piece.name} [{index}]") for piece in pieces]
        self.names.update(piece.name for piece in pieces)
        self.models += [model] * len(pieces)
        if not EntryData.of(entry).travels_with_job:
            return [partial(Shard, piece, model) for piece in pieces]
        return _from_frames(pieces, model)

    def settle(self, entries: Mapping[int, RegressionEntry]) -> None:
        others = any(entry.kind != "regression" for entry in self.job.sub_posteriors)
        bounded = any(None not in (b.lower, b.upper) for b in self.job.parameters.values())
        models = dict(zip(entries, self.models, strict=True))
        ModelCoordinator(self.executor, models, entries).reach(
            other_information=others or bounded or self.job.prior is not None
        )

    def _check_sites_differ(self, index: int, entry: RegressionEntry, sites: set[str]) -> None:
        if not entry.name and (shared := sites & self.sites):
            raise InvalidInput(
                f"would hold {quoted(min(shared))} here and in an earlier entry, which makes them "
                "one site; give each entry a `name`",
                f"sub_posteriors[{index}].site_column",
            )
        self.sites |= sites

    def _check_same_model(self, index: int, entry: RegressionEntry, model: RegressionModel) -> None:
        first = next(other for other in self.job.sub_posteriors if other.kind == "regression")
        cure = "regression entries are one model with one prior, so give them the same `prior`"
        if entry.prior != first.prior:
            raise InvalidInput(
                f"differs from an earlier entry's; {cure}", f"sub_posteriors[{index}].prior"
            )
        if entry.group_effects != first.group_effects:
            raise InvalidInput(
                "differs from an earlier entry's; give every regression entry the same",
                f"sub_posteriors[{index}].group_effects",
            )
        family, earlier = model.family, (self.models or [model])[0].family
        if isinstance(family, LevelledFamily) and any(
            isinstance(other.family, LevelledFamily) and other.family != family
            for other in self.models
        ):
            raise InvalidInput(
                "entries share the outcome's levels, so give them the same `levels` and `family`",
                f"sub_posteriors[{index}].levels",
            )
        unlike = (family.link, family.outcome) != (earlier.link, earlier.outcome)
        if uses_default(entry.prior) and unlike:
            raise InvalidInput(
                f"`{entry.family}` and `{first.family}` have no default prior in common; {cure}",
                f"sub_posteriors[{index}].family",
            )


def _check_missing(
    index: int,
    entry: RegressionEntry,
    model: RegressionModel,
    header: Callable[[list[str]], Sequence[str]],
) -> None:
    used = [node.value for node in model.columns]
    if unused := [name for name in entry.missing or () if loosely(name) not in map(loosely, used)]:
        names = header(used)
        for name in unused:
            if loosely(name) not in map(loosely, names):
                raise InvalidInput(
                    f"there is no column {quoted(name)}; {suggestion(name, names)}",
                    f"sub_posteriors[{index}].missing",
                )


def _header(index: int, entry: RegressionEntry, access: Access, expected: list[str]) -> list[str]:
    return open_table(sources_of(index, entry, access)[0], expected).variables


def _pieces(entry: RegressionEntry, model: RegressionModel, access: Access) -> list[Piece]:
    sources = sources_of(model.entry, entry, access)
    pieces = []
    for source in sources:
        name = re.sub(rf"(\.({_EXTENSIONS}))+(?=\)?$)", "", source.name)
        site = entry.name or name
        if len(sources) == 1:
            name = entry.name or ("" if entry.split_by else name)
        own = pieces_of(source, name, model, entry.shards, entry.split_by)
        pieces += [replace(piece, site=site) for piece in own]
        if len(pieces) > MAX_SUB_POSTERIORS:
            break  # The job is refused, so the rest need not be opened.
    return pieces


def _from_frames(pieces: list[Piece], model: RegressionModel) -> list[Build]:
    """Cut here, so that each owner is sent only its own rows."""
    by_table = defaultdict(list)
    for piece in pieces:
        by_table[piece.source].append(piece)
    builds: list[Build] = []
    for source, own in by_table.items():
        frames, notes = read_pieces(own, model)
        for piece, frame in zip(own, frames, strict=True):
            bare = replace(piece, source=replace(source, reference=None))
            builds.append(partial(Shard, bare, model, frame, notes))
    return builds
