"""The `regression` kind. All such entries in a job are one model, with one prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.job.family_names import PACKAGE, family_names
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.loading import Build
from mcfusion_workers.kinds.regression.coordinator.coordination import ModelCoordinator
from mcfusion_workers.kinds.regression.coordinator.imputed import (
    check_imputed_job,
    without_numbering,
)
from mcfusion_workers.kinds.regression.coordinator.priors import uses_default
from mcfusion_workers.kinds.regression.formula.exactness import exact_by
from mcfusion_workers.kinds.regression.formula.parsing import parse_model
from mcfusion_workers.kinds.regression.messages import ModelText
from mcfusion_workers.kinds.regression.owner.shard import Shard
from mcfusion_workers.kinds.shards.loader import EntryTables, ShardLoader
from mcfusion_workers.kinds.shards.messages import Columns


@dataclass
class RegressionLoader(ShardLoader[RegressionEntry]):
    kind = "regression"
    owner_type = Shard

    texts: dict[int, ModelText] = field(default_factory=dict)
    """By entry."""
    sites: set[str] = field(default_factory=set)
    """What `site_column` holds in the entries so far."""

    def __post_init__(self) -> None:
        check_imputed_job(self.job)

    @classmethod
    def preload(cls) -> None:
        for name in family_names():
            import_module(f"{PACKAGE}.{name}")
        import_module("mcfusion_workers.io.tables.delimited")

    def columns_of(self, entries: Sequence[EntryTables[RegressionEntry]]) -> list[Columns]:
        texts = self.executor.together(*(partial(_model_text, one) for one in entries))
        for position, text in enumerate(texts):
            _check_same_model(text, texts[:position])
        by_columns = tuple(self.job.analyses.by_columns)
        effect_columns = tuple(dict.fromkeys(one.of for one in self.job.analyses.effects))
        self.texts = {
            text.index: replace(text, by_columns=by_columns, effect_columns=effect_columns)
            for text in texts
        }
        return [text.columns for text in self.texts.values()]

    def needs_values(self, index: int) -> bool:
        # Whatever columns a `.` stands for, the model is of the same kind.
        return not exact_by(parse_model(index, self.entries[index], lambda _: ["any column"]))

    def survey(self, index: int, entry: RegressionEntry) -> list[Build | str]:
        if entry.site_column:
            sites = {piece.site for one in self.divisions[index] for piece in one.pieces}
            self._check_sites_differ(index, entry, sites | {*entry.site_names})
        return super().survey(index, entry)

    def settle(self, surveyed: Mapping[int, Build | str]) -> None:
        self.install(surveyed)
        self._number_tables(list(surveyed))
        if any(entry.imputation_column for entry in self.entries.values()):
            self._number_copies(list(surveyed))
        others = any(entry.kind != "regression" for entry in self.job.sub_posteriors)
        bounded = any(None not in (b.lower, b.upper) for b in self.job.parameters.values())
        texts = {x: self.texts[k] for x, k in zip(surveyed, self.shard_entries, strict=True)}
        exact = not self.specification.site_values
        analyses = self.job.analyses
        ModelCoordinator(self.executor, texts, self.specification, exact, analyses).agree_model(
            other_information=others or bounded or self.job.prior is not None
        )
        for predictor in self.specification.predictors:
            if predictor["site_column"]:
                predictor["sites"] = [[*site] for site in self._site_tables(predictor["entries"])]

    def _number_tables(self, owners: Sequence[int]) -> None:
        sizes: list[int] = []
        for index, entry in self.entries.items():
            sizes += [1] * len(entry.site_names) + [len(x.pieces) for x in self.divisions[index]]
        numbers = [number for number, size in enumerate(sizes) for _ in range(size)]
        self.specification.table_of = dict(zip(owners, numbers, strict=True))

    def _number_copies(self, owners: Sequence[int]) -> None:
        copies = [x.copy for each in self.divisions.values() for one in each for x in one.pieces]
        numbers = {copy: number for number, copy in enumerate(dict.fromkeys(copies))}
        self.specification.copy_of = dict(
            zip(owners, map(numbers.__getitem__, copies), strict=True)
        )
        if len(numbers) == 1:
            self.specification.warnings.append(
                "There is only one imputed copy, so the intervals leave out the uncertainty of the "
                "imputed values; stack 20 copies or more."
            )

    def _site_tables(self, entries: Any) -> dict[tuple[int, str, str], None]:
        return {
            (index, self.sources[index][division.table].name, piece.site): None
            for index, divisions in self.divisions.items()
            if index in entries
            for division in divisions
            for piece in division.pieces
        } | {(k, site, site): None for k in entries for site in self.entries[k].site_names}

    def _check_sites_differ(self, index: int, entry: RegressionEntry, sites: set[str]) -> None:
        if not entry.name and (shared := sites & self.sites):
            raise InvalidInput(
                f"would hold {quoted(min(shared))} here and in an earlier entry, which makes them "
                "one site; give each entry a `name`",
                f"sub_posteriors[{index}].site_column",
            )
        self.sites |= sites


def _model_text(tables: EntryTables[RegressionEntry]) -> ModelText:
    header: list[str] = []

    def read_header(expected: list[str]) -> list[str]:
        header[:] = without_numbering(tables.header(expected), tables.entry)
        return header

    model = parse_model(tables.index, tables.entry, read_header)
    text = ModelText.of(tables.index, tables.entry, header)
    tested = text.subset.columns() if text.subset else []
    tables.check_missing([node.value for node in (*model.columns, *tested)])
    return text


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
