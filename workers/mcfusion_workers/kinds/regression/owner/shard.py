"""An owner's side of loading: from a piece of a table, through numbers, to a likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from mcfusion_core.glm.fitted_table import MOST_BY_LEVELS, Categories, FittedTable, HoldsTable
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.outcomes import Counts, Events
from mcfusion_core.glm.row_blocks import Draws, Labels, ReadsRows, RowBlock
from mcfusion_core.groups.integrated import UsesQuadrature
from mcfusion_core.groups.rows import HasGroups
from mcfusion_core.groups.sampled_effects import without_latents
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.origins import Origin, RemembersOrigins
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, describe, has
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_workers.io.spilling import spilled, spilled_frame
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    Census,
    ColumnSummary,
    CountBins,
    Encoded,
    EncodeRows,
    GroupSums,
    Histogram,
    ModelText,
    MovedRows,
    Regroup,
    ReleaseRows,
    ShardOwner,
    SubsetCounts,
    SumGroups,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.regression.owner import single_groups, summaries
from mcfusion_workers.kinds.regression.owner.encoded import EncodedRows, encode
from mcfusion_workers.kinds.regression.owner.fitted_table import (
    categories_of,
    described_columns,
    raw_columns,
    totals_of,
)
from mcfusion_workers.kinds.regression.owner.likelihood import build_likelihood
from mcfusion_workers.kinds.regression.owner.membership import Membership
from mcfusion_workers.kinds.regression.owner.outcome import read_weights, with_open_ends
from mcfusion_workers.kinds.regression.owner.prediction import FittedModel
from mcfusion_workers.kinds.regression.owner.profile import checksums, profile_of
from mcfusion_workers.kinds.regression.owner.rows import Rows
from mcfusion_workers.kinds.regression.owner.subset import count_outside, passes
from mcfusion_workers.kinds.regression.profiles import Checksums
from mcfusion_workers.kinds.shards.owner import PieceOwner

# Enough to show any fault of the counts that matters, so that no table is read again for that.
_SAMPLE_ROWS = 10_000


@dataclass(eq=False)
class Shard(PieceOwner, ShardOwner, HoldsTable, ReadsRows, RemembersOrigins):
    min_cell: int = field(init=False, default=1)
    """The fewest rows behind a count or a range in its summaries."""
    model: RegressionModel = field(init=False)
    design: Design = field(init=False)
    _text: ModelText = field(init=False)
    _stored: StoredModel = field(init=False)
    _rows: Rows = field(init=False)
    """From the census until they are encoded."""
    _sample: Rows = field(init=False)
    _built: BaseSubPosterior = field(init=False)
    _group_constants: Vector = field(init=False)
    _row_count: int = field(init=False)
    _checksums: Checksums = field(init=False)
    _log_constant: float = field(init=False)
    """Of the rows that it read, wherever they move: only the sum over all owners is used."""
    _encoded: EncodedRows = field(init=False)
    """From then until the likelihood is built."""
    _before_regrouping: EncodedRows = field(init=False)
    """Other owners may fetch from these after this one has regrouped."""
    _by_origin: dict[Origin, EncodedRows] = field(init=False, default_factory=dict)
    """Kept only if it gave or took rows."""
    _likelihood_of: Callable[[EncodedRows], BaseSubPosterior] = field(init=False)

    def take_census(self, request: TakeCensus) -> Census:
        self.model = model = request.text.model
        self._text = request.text
        whole, by_frame = self._read_whole()
        frame = self._in_subset(whole)
        self._check_levels(by_frame.loc[frame.index])
        complete, rows = self._usable(frame)
        self._rows = rows = replace(rows, frame=spilled_frame(rows.frame))
        profile = profile_of(self.piece, model, rows, len(frame), self.min_cell)
        missing = self._missing(frame).sum(axis=0)
        self._row_count, self._checksums = len(rows), profile.checksums
        by_key = dict(zip(frame.columns, missing.tolist(), strict=True))
        return Census(
            table=self.source.name,
            kept=len(rows),
            dropped=len(frame) - complete,
            weightless=complete - len(rows),
            missing={node.value: by_key[node.key] for node in model.columns if by_key[node.key]},
            labels=[_labels(rows, node) for node in model.labelled if len(rows)],
            orders=[rows.stored_order(node) for node in model.labelled if len(rows)],
            profile=profile,
            subset=self._count_outside(whole, frame),
        )

    def _count_outside(self, whole: pd.DataFrame, inside: pd.DataFrame) -> SubsetCounts:
        if (test := self._text.subset) is None:
            return SubsetCounts()
        usable = ~self._missing(whole[inside.columns]).any(axis=1) & (self._weights(whole) > 0)
        left_out = usable & ~whole.index.isin(inside.index)
        return count_outside(test, Rows(self.source, whole), left_out, self.min_cell)

    def _weights(self, frame: pd.DataFrame) -> Vector:
        """Unchecked, since the rows that are not fitted may have any."""
        if not self.model.weights:
            return np.ones(len(frame))
        column = pd.to_numeric(frame[self.model.weights.key], errors="coerce")
        weights: Vector = column.to_numpy(float, na_value=np.nan)
        return weights

    def _check_levels(self, by_frame: pd.DataFrame) -> None:
        for name in by_frame:
            if by_frame[name].nunique() > MOST_BY_LEVELS:
                raise self.source.fault(
                    f"has more than {MOST_BY_LEVELS} values, which is the limit for an analysis's "
                    "`by`; put them in bands, in a column of their own",
                    column=name,
                )

    def summarise(self, request: SummariseColumn) -> ColumnSummary:
        self._rows.constants = dict(request.constants)
        values, weights = self._rows.numbers(request.column), read_weights(self.model, self._rows)
        return summaries.of_column(request, values, weights)

    def count_bins(self, request: CountBins) -> Histogram:
        self._rows.constants = dict(request.constants)
        values, weights = self._rows.numbers(request.column), read_weights(self.model, self._rows)
        return summaries.histogram(values, weights, self.min_cell)

    def encode(self, request: EncodeRows) -> Encoded:
        self._stored, self.design, rows = request.model, request.design, self._rows
        self.model = replace(self.model, family=self.design.family)
        rows.constants = self.design.constants
        encoded, self._log_constant, notes = encode(self.model, self.design, rows)
        encoded = replace(encoded, observations=encoded.observations.moved(spilled))
        self._encoded = self._before_regrouping = encoded
        self.notes = (*self.notes, *notes)
        if issubclass(kind := self.model.family.outcome, Counts) and kind is not Events:
            picks = np.random.default_rng(0).choice(len(rows), min(len(rows), _SAMPLE_ROWS), False)
            self._sample = replace(rows, frame=rows.frame.take(np.sort(picks)))
        del self._rows
        groups = [summaries.of_grouping(self.model, encoded, x) for x in self.model.groupings]
        return Encoded(self._moments(), groups, summaries.matching_groupings(self.model, encoded))

    def sum_groups(self, request: SumGroups) -> GroupSums:
        if request.sampled:
            return GroupSums(summaries.by_level(self.model, self._encoded, request.grouping), None)
        return GroupSums([], summaries.within_groups(self._encoded, request.grouping))

    def regroup(self, request: Regroup) -> Moments:
        grouping, rows = request.grouping, self._before_regrouping
        questions = [(x, ReleaseRows(grouping, keys)) for x, keys in request.arriving.items()]
        arrived = [rows.like_these(moved) for moved in self._ask(questions)]
        kept = rows.take(~rows.memberships[grouping].within(request.leaving))
        self._encoded = EncodedRows.joined([kept, *arrived])
        for origin, part in zip([None, *request.arriving], [kept, *arrived], strict=True):
            self._by_origin[origin] = replace(part, observations=part.observations.moved(spilled))
        return self._moments()

    def release(self, request: ReleaseRows) -> MovedRows:
        rows = self._before_regrouping
        return rows.take(rows.memberships[request.grouping].within(request.keys)).for_moving()

    def build(self, request: BuildLikelihood) -> Description:
        identity = Description(
            name=self.piece.name,
            entry=self.model.entry,
            kind="regression",
            parameters=(),
            log_constant=self._log_constant,
            rows=self._row_count,
            digest=self._encoded.digest(),
            notes=tuple(self.notes),
        )
        self._likelihood_of = partial(
            build_likelihood, identity, self.model, self.design, request=request
        )
        self.likelihood = self._built = likelihood = self._likelihood_of(self._encoded)
        if request.layout.integrated:
            grouping, factor = request.layout.integrated
            members, self.integrated_factor = self._encoded.memberships[grouping], factor.name
            codes = members.codes(members.levels())
            self._group_constants = np.bincount(codes, self._encoded.constants).astype(float)
        del self._encoded, self._before_regrouping
        description = describe(likelihood)
        added = [ReadsRows, RemembersOrigins] if self._by_origin else [ReadsRows]
        return replace(
            description,
            capabilities=description.capabilities | {one.__name__ for one in added},
            effects=len(likelihood.effect_labels()) if has(likelihood, HasGroups) else 0,
        )

    def with_and_without(self, origin: Origin) -> Sequence[BaseSubPosterior]:
        if origin not in self._by_origin or not len(self._by_origin[origin].observations):
            return []
        parts = self._by_origin | {origin: self._by_origin[origin].take(np.empty(0, np.int64))}
        whole, rest = self._built, self._likelihood_of(EncodedRows.joined([*parts.values()]))
        if has(whole, UsesQuadrature) and has(rest, UsesQuadrature):
            rest.set_order(*whole.order_in_use())
        return whole, rest

    def blocks(self, draws: Draws) -> Iterator[RowBlock]:
        """Shards that share a table read it once, and each lets go of its rows when it is asked."""
        frame, by_frame = self._read()
        rows = self._fitted(frame)
        by = {name: _levels(by_frame[name].loc[rows.frame.index]) for name in by_frame}
        draws = draws._replace(values=without_latents(self._built, draws.values)[1])
        return FittedModel(self._stored, draws).blocks(self.model, rows, by)

    def group_likelihoods(self, draws: Draws) -> Iterator[tuple[str, Vector]]:
        groups = single_groups.log_likelihoods(self._built, self.model.family, draws)
        for (label, values), constant in zip(groups, self._group_constants, strict=True):
            yield label, values + constant

    def sample(self, draws: Draws) -> Iterator[RowBlock]:
        """Without the rows whose group went to another owner, which alone knows its effects."""
        draws, rows = single_groups.with_effects(self._built, draws, self.piece.name), self._sample
        fitted = FittedModel(self._stored, draws)
        for grouping, effects in fitted.effects.items():
            members = Membership.of(grouping, rows)
            held = [key for key, label in members.labels.items() if effects.has_draws(label)]
            rows = replace(rows, frame=rows.frame[members.within(held)])
        return fitted.blocks(self.model, rows, {})

    def fitted_table(self, by: str | None) -> FittedTable:
        frame, by_frame = self._read()
        model, rows = self.model, self._fitted(frame)
        missing = pd.DataFrame(self._missing(frame), frame.index, frame.columns)
        weights = self._weights(frame)
        # A row with a weight of zero stands for none, and one with no weight for one.
        counted = weights != 0
        no_groups = Categories([], np.zeros(counted.sum(), np.int64))
        share, shares = self.piece.share
        return FittedTable(
            site=self.piece.name.replace(f" {share + 1}/{shares}", ""),
            fitted=frame.index.isin(rows.frame.index)[counted],
            weights=np.where(weights > 0, weights, 1.0)[counted],
            groups=categories_of(by_frame[by].loc[frame.index[counted]]) if by else no_groups,
            missing={
                name: missing[node.key].to_numpy()[counted]
                for name, node in described_columns(model).items()
            },
            columns=raw_columns(model, self.design, rows),
            totals=totals_of(model, self.design, rows),
        )

    def _fitted(self, frame: pd.DataFrame) -> Rows:
        _, rows = self._usable(frame)
        if checksums(self.model, rows) != self._checksums:
            raise self.source.fault("changed while the job ran; run it again")
        rows.constants = self.design.constants
        return rows

    def _read(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The model's columns by key, in the subset; and those of the analyses by name."""
        whole, by_frame = self._read_whole()
        return self._in_subset(whole), by_frame

    def _in_subset(self, whole: pd.DataFrame) -> pd.DataFrame:
        if (test := self._text.subset) is None:
            return whole
        keys = [node.key for node in self.model.columns]
        return whole.loc[passes(test, Rows(self.source, whole)), keys]

    def _read_whole(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        frame, by_keys = self.take_frame(self._text.columns), self._text.by_keys
        by_frame = frame[list(by_keys)].rename(columns=by_keys)
        return with_open_ends(self.model, frame.drop(columns=list(by_keys))), by_frame

    def _usable(self, frame: pd.DataFrame) -> tuple[int, Rows]:
        """The number of complete rows, and those of them whose weight is above zero."""
        rows = Rows(self.source, frame).where(~np.asarray(self._missing(frame).any(axis=1)))
        if not self.model.weights:
            return len(rows), rows
        return len(rows), replace(rows, frame=rows.frame[read_weights(self.model, rows) > 0])

    def _missing(self, frame: pd.DataFrame) -> Mask:
        """For each cell. An interval is missing only if it has neither end."""
        missing: Mask = frame.isna().to_numpy()
        if keys := [node.key for node in self.model.open_columns]:
            lower, upper = map(Rows(self.source, frame).has_value, self.model.times)
            missing = missing & ~np.outer(lower | upper, frame.columns.isin(keys))
        return missing

    def _moments(self) -> Moments:
        observations = self._encoded.with_strata(self.model.strata)
        return self.model.family.summarise(self.design.names, observations)


def _levels(column: pd.Series) -> Labels:
    labels, codes = categories_of(column)
    levels: Labels = np.array(labels, dtype=object)[codes]
    return levels


def _labels(rows: Rows, node: Expression) -> list[str] | None:
    if node.op != "C" and not rows.is_text(node):
        return None
    values = rows.categories(node)
    labels = sorted(values.categories[pd.unique(values.codes)])
    if len(labels) > MAX_PARAMETERS:
        raise rows.source.fault(
            f"has more than {MAX_PARAMETERS} categories, which is the limit; group them or remove "
            "the term",
            column=node.columns()[0].value,
        )
    return labels
