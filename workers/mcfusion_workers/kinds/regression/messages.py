"""What the coordinator and the owners of a regression say to each other until it is loaded.

The requests stand in the order in which they are sent.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from pydantic import JsonValue

from mcfusion_core.glm.moments import Moments
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import IndexMatrix, Indices, Matrix, Vector
from mcfusion_core.runtime.requests import Request, RowOwner
from mcfusion_workers.io.tables.categories import StoredOrder
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.parsing import parse_model, parse_subset
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.profiles import Profile
from mcfusion_workers.kinds.shards.counts import RowCounts
from mcfusion_workers.kinds.shards.messages import Columns


class ShardOwner(RowOwner, ABC):
    """Holds one shard."""

    @abstractmethod
    def take_census(self, request: TakeCensus) -> Census: ...

    @abstractmethod
    def summarise(self, request: SummariseColumn) -> ColumnSummary: ...

    @abstractmethod
    def count_bins(self, request: CountBins) -> Histogram: ...

    @abstractmethod
    def encode(self, request: EncodeRows) -> Encoded: ...

    @abstractmethod
    def sum_groups(self, request: SumGroups) -> GroupSums: ...

    @abstractmethod
    def regroup(self, request: Regroup) -> Moments: ...

    @abstractmethod
    def release(self, request: ReleaseRows) -> MovedRows: ...

    @abstractmethod
    def build(self, request: BuildLikelihood) -> Description: ...


@dataclass(frozen=True)
class ModelText:
    """A model as the user typed it. Each side parses it for itself."""

    index: int
    """The entry's position in the job."""
    keys: Mapping[str, JsonValue]
    """The entry's, without those that say where its rows are."""
    header: tuple[str, ...] = ()
    """The columns that a `.` in the formula may stand for."""
    by_columns: tuple[str, ...] = field(default=(), compare=False)
    """Read for the analyses. They are no part of the model, and a missing value drops no row."""
    effect_columns: tuple[str, ...] = field(default=(), compare=False)

    @staticmethod
    def of(index: int, entry: RegressionEntry, header: Sequence[str] = ()) -> ModelText:
        keys = entry.model_dump(mode="json", exclude={"data", "sites", "table"}, exclude_unset=True)
        return ModelText(index, keys, tuple(header))

    @cached_property
    def entry(self) -> RegressionEntry:
        return RegressionEntry.model_validate({**self.keys, "data": "table"})

    @cached_property
    def model(self) -> RegressionModel:
        model = parse_model(self.index, self.entry, lambda _: self.header)
        return replace(model, effect_columns=self.effect_columns)

    @cached_property
    def subset(self) -> Expression | None:
        return parse_subset(self.index, self.entry)

    @cached_property
    def columns(self) -> Columns:
        nodes = [*self.model.columns, *(self.subset.columns() if self.subset else ())]
        labels = [node.key for node in nodes if node.op == "label"]
        names = {node.key: node.value for node in nodes} | self.by_keys
        site, copy = self.model.site_column, self.entry.imputation_column
        return Columns(names, [*labels, *self.by_keys], site, copy_column=copy)

    @property
    def by_keys(self) -> dict[str, str]:
        """The names of `by_columns`, by their keys in a shard's frame."""
        return {f"by:{name}": name for name in self.by_columns}


class SubsetCounts(NamedTuple):
    """Of the rows that would be used without the entry's `subset`."""

    outside: int = 0
    undecided: int = 0
    """Those of them that lack a value which the test needs."""
    texts_found: Sequence[str] = ()
    """Those of its comparisons with a text that some rows have."""


@dataclass(frozen=True)
class Census(RowCounts):
    """Factors go by their positions in the model's `labelled`."""

    labels: Sequence[Sequence[str] | None]
    """For each factor, the labels that occur. None for one that is numeric here."""
    orders: Sequence[StoredOrder | None]
    """For each factor, the order of its levels, if the table stores one."""
    profile: Profile
    subset: SubsetCounts


@dataclass(frozen=True)
class TakeCensus(Request[ShardOwner, Census]):
    """Counts of rows kept and dropped, and of missing values by column. The labels of each factor,
    of an outcome with levels and of a column that is compared with a text, with their counts and
    stored order. For each column of numbers, its mean, sd and number of distinct values, its
    extremes rounded outwards to one digit, and counts of small codes and of codes such as 999.
    Whether the weights are the trials. Checksums of all its rows together. How many rows any
    `subset` leaves out, and whether the texts that it names occur."""

    text: ModelText

    def answer(self, owner: ShardOwner) -> Census:
        return owner.take_census(self)


class ColumnSummary(NamedTuple):
    """Each field answers the part of the request that has its name, and is weighted."""

    recurrence: tuple[float, float] | None
    """Σ p(x)² and Σ x p(x)², for the recurrence's next polynomial p."""
    ends: tuple[float | None, float | None]
    """The least and the greatest value."""
    thresholds: Vector
    """The number of rows up to each."""
    cells: Sequence[tuple[Vector, Vector] | None]
    """The distinct values in each, and their counts. None where there are more than a few."""


@dataclass(frozen=True)
class SummariseColumn(Request[ShardOwner, ColumnSummary]):
    """For `center`, `scale` and `poly`, sums of powers. For a spline, its least and greatest value
    unless bounds are given; and with `df`, counts below trial values and then the few values next
    to each pooled quantile. Those ends and values are real cells."""

    column: Expression
    constants: Sequence[tuple[Expression, Any]]
    """Of the transforms inside it."""
    recurrence: tuple[Sequence[float], Sequence[float]] | None = None
    """The centres and norms of the orthogonal polynomials so far."""
    ends: tuple[bool, bool] = (False, False)
    thresholds: Sequence[float] = ()
    """Increasing."""
    cells: Sequence[tuple[float, float]] = ()
    """Intervals that are open below."""

    def answer(self, owner: ShardOwner) -> ColumnSummary:
        return owner.summarise(self)


@dataclass(frozen=True)
class Histogram:
    edges: Vector
    """Round numbers. The first and the last lie beyond all values."""
    counts: Vector


@dataclass(frozen=True)
class CountBins(Request[ShardOwner, Histogram]):
    """Only in a job with sites, for a spline: a histogram with bars of half an sd or wider."""

    column: Expression
    constants: Sequence[tuple[Expression, Any]]

    def answer(self, owner: ShardOwner) -> Histogram:
        return owner.count_bins(self)


class GroupCensus(NamedTuple):
    keys: Indices
    """A digest of each group's label."""
    loose_keys: Indices
    """Of the same groups, and equal for labels that may be two spellings of one."""
    marks: list[str]
    """The labels that usually stand for no value."""
    date_forms: list[str]
    """The ways in which labels are written as dates."""
    numbered: bool
    """The labels count up, with few gaps."""
    slopes: Moments | None
    """None for strata."""


@dataclass(frozen=True)
class Encoded:
    """Groupings go by their positions in the model's `groupings`."""

    moments: Moments
    groups: Sequence[GroupCensus]
    matches: Sequence[tuple[int, int, IndexMatrix]]
    """Two groupings that make the same groups here, with the pair of keys of each group."""


@dataclass(frozen=True)
class EncodeRows(Request[ShardOwner, Encoded]):
    """The mean and scatter of its design and outcome, and its total events and exposure. For groups
    and strata, the mean and scatter of each slope, and a digest of each label, against which a
    guessed label could be checked. Under `cox` no time leaves, nor the size of any risk set."""

    model: StoredModel

    @cached_property
    def design(self) -> Design:
        return self.model.restore()

    def answer(self, owner: ShardOwner) -> Encoded:
        return owner.encode(self)


class GroupSums(NamedTuple):
    levels: list[tuple[int, str, Vector]]
    """Each level's key and label; then its weight, and its weighted sum of each slope's square."""
    within: tuple[Matrix, float] | None
    """The scatter of the design and outcome about one row of each group, and the other rows."""


@dataclass(frozen=True)
class SumGroups(Request[ShardOwner, GroupSums]):
    """For a factor whose effects are sampled, its labels, with each level's size and sums of
    squared slopes. For one integrated out of a normal or t model, the scatter within its groups."""

    grouping: Grouping
    sampled: bool

    def answer(self, owner: ShardOwner) -> GroupSums:
        return owner.sum_groups(self)


@dataclass(frozen=True)
class Regroup(Request[ShardOwner, Moments]):
    """The mean and scatter of its rows, once each group or stratum has a single owner."""

    grouping: Grouping
    leaving: Sequence[int]
    """The keys of the groups that it gives up."""
    arriving: Mapping[int, Sequence[int]]
    """By owner, the keys of the groups that it fetches from there."""

    def answer(self, owner: ShardOwner) -> Moments:
        return owner.regroup(self)


class MovedRows(NamedTuple):
    """Groupings are in the model's order."""

    observations: Sequence[Vector | Matrix]
    memberships: Sequence[tuple[Indices, Mapping[int, str]]]
    slopes: Sequence[Matrix]


@dataclass(frozen=True)
class ReleaseRows(Request[ShardOwner, MovedRows]):
    """The rows of a group or stratum that spans shards, to the owner that takes it over and never
    to the coordinator. Pinned rows go only to an owner with the same pin."""

    grouping: Grouping
    keys: Sequence[int]

    def answer(self, owner: ShardOwner) -> MovedRows:
        return owner.release(self)


class SampledLevels(NamedTuple):
    grouping: Grouping
    keys: Sequence[int]
    effects: SampledFactor


@dataclass(frozen=True)
class GroupLayout:
    factors: Sequence[GroupFactor] = ()
    """In the formula's order."""
    integrated: tuple[Grouping, GroupFactor] | None = None
    sampled: Sequence[SampledLevels] = ()


@dataclass(frozen=True)
class BuildLikelihood(Request[ShardOwner, Description]):
    """Its name, its parameters and what it can do; its number of rows before and after merging;
    its likelihood's constant, such as Σ log y!; notes on how its file was read; and a SHA-256 of
    its data."""

    layout: GroupLayout
    leads: bool
    """It holds the prior of any sampled effects."""

    def answer(self, owner: ShardOwner) -> Description:
        return owner.build(self)
