"""An owner's part of Table 1.

Each list of figures has those of all the rows, and then those of each group. A site withholds a
figure from every group or from none, so that none can be had by subtraction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.fitted_table import Categories, FittedTable, HoldsTable
from mcfusion_core.numerics.arrays import Indices, Mask, Vector
from mcfusion_core.runtime.requests import Request

F = TypeVar("F")
MOST_LEVELS = 50
"""A column with more may hold names or dates, and is only counted."""


class Spread(NamedTuple):
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0
    """About the mean."""


class Variable(NamedTuple):
    name: str
    kind: Literal["total", "number", "levels", "counted"]
    spreads: dict[str, list[Spread | None]]
    """By level, of the column that is 1 at that level. Any other kind has the one level ""."""
    missing: list[float | None]
    has_other_levels: bool = False


class SiteFigures(NamedTuple):
    site: str
    groups: list[str]
    has_other_groups: bool
    variables: list[Variable]


@dataclass(frozen=True)
class DescribeRows(Request[HoldsTable, SiteFigures]):
    """For each of the formula's columns, over all rows and in each group of the column that the
    study describes by: the count, the mean and the spread, or how many rows have each label; and
    how many rows lack a value. The totals of any events and follow-up time. A site gives no figure
    or label of fewer than `min_cell` rows, nor any from which one could be subtracted."""

    by: str | None

    def answer(self, owner: HoldsTable) -> SiteFigures:
        return _Describer(owner.fitted_table(self.by), self.by, owner.disclosure).figures()


class _Describer:
    def __init__(self, table: FittedTable, by: str | None, disclosure: Disclosure) -> None:
        self._table, self._disclosure = table, disclosure
        labels, codes = table.groups
        sizes = np.bincount(codes[table.fitted], minlength=len(labels))[: len(labels)]
        hidden = disclosure.hidden(sizes.astype(float))
        if hidden.any() and by in table.columns:
            hidden[:] = True  # The model's sums of that column would tell the hidden groups apart.
        # Where all of a group's rows were dropped, only a site keeps its label back.
        hidden |= (sizes == 0) & (disclosure.min_cell > 1)
        shown = np.flatnonzero(~hidden)
        self._groups = [labels[k] for k in shown.tolist()]
        self._has_other_groups = bool(hidden[sizes > 0].any())
        # The other rows make a last group, which is never sent but is known by subtraction.
        positions = np.full(len(labels) + 1, len(shown))
        positions[shown] = np.arange(len(shown))
        self._group_of_row = positions[codes]
        self._members = self._members_among(table.fitted)
        self._weights = table.weights[table.fitted]

    def _members_among(self, chosen: Mask) -> list[Indices]:
        """For each group, the positions of its rows among those chosen."""
        groups = self._group_of_row[chosen]
        return [np.flatnonzero(groups == k) for k in range(len(self._groups) + 1)]

    def figures(self) -> SiteFigures:
        table = self._table
        totals = {"rows": np.ones(len(self._weights)), **table.totals}
        variables = [
            Variable(f"({x})" if x in table.missing else x, "total", self._numbers(values), [])
            for x, values in totals.items()
        ]
        variables += map(self._variable, table.missing)
        return SiteFigures(table.site, self._groups, self._has_other_groups, variables)

    def _variable(self, name: str) -> Variable:
        column, missing = self._table.columns.get(name), self._missing(name)
        if isinstance(column, np.ndarray):
            return Variable(name, "number", self._numbers(column), missing)
        if column is None or len(column.labels) > MOST_LEVELS:
            return Variable(name, "counted", self._numbers(np.ones(len(self._weights))), missing)
        spreads = self._levels(column)
        has_others = any(column.labels[k] not in spreads for k in np.unique(column.codes))
        return Variable(name, "levels", spreads, missing, has_others)

    def _numbers(self, values: Vector) -> dict[str, list[Spread | None]]:
        present = ~np.isnan(values)
        wholes = [np.arange(len(values)), *self._members]
        parts = [rows[present[rows]] for rows in wholes]
        safe = [
            self._is_safe(values[rows], self._weights[rows])
            and not self._disclosure.hides(len(whole) - len(rows))
            for whole, rows in zip(wholes, parts, strict=True)
        ]
        spreads = [_spread(values[rows], self._weights[rows]) for rows in parts[:-1]]
        return {"": _released(spreads, overall=safe[0], by_group=all(safe))}

    def _is_safe(self, values: Vector, weights: Vector) -> bool:
        disclosure = self._disclosure
        if disclosure == Disclosure() or not len(values):
            return True
        counts = np.unique(values, return_counts=True)[1]
        # A count, a mean and an sd can be solved for the rows at each of three values.
        cells = [len(values), len(values) - counts.max(), *(counts if len(counts) <= 3 else ())]
        squares = weights * (values - np.average(values, weights=weights)) ** 2
        is_dominated = len(counts) > 1 and squares.max() > disclosure.max_share * squares.sum()
        return not is_dominated and not any(map(disclosure.hides, cells))

    def _levels(self, column: Categories) -> dict[str, list[Spread | None]]:
        size, parts = len(column.labels), [np.arange(len(column.codes)), *self._members]
        rows = np.array([np.bincount(column.codes[x], minlength=size) for x in parts], float)
        counts = [np.bincount(column.codes[x], self._weights[x], size) for x in parts[:-1]]
        rare = self._is_small(rows[0])
        if self._disclosure.hides(rows[0, rare].sum()):
            rare[:] = True  # The census has counted the labels that the formula tests for.
        hidden = rare | self._is_small(rows).any(axis=0)
        for level in np.argsort(rows[0], kind="stable"):
            if hidden.sum() == 1 or self._is_small(rows[:, hidden].sum(axis=1)).any():
                hidden[level] |= rows[0, level] > 0
        if hidden.any() and self._decides_events(column):
            hidden[:] = True  # The events, less the other levels, would leave a hidden one.
        return {
            label: _released([_share(x[k], x.sum()) for x in counts], True, by_group=not hidden[k])
            for k, label in enumerate(column.labels)
            if not rare[k]
        }

    def _decides_events(self, column: Categories) -> bool:
        if (events := self._table.totals.get("events")) is None:
            return False
        return not np.intersect1d(column.codes[events > 0], column.codes[events == 0]).size

    def _missing(self, name: str) -> list[float | None]:
        table, lacking = self._table, self._table.missing[name]
        parts = [np.arange(lacking.sum()), *self._members_among(lacking)]
        small = self._is_small(np.array([len(rows) for rows in parts], float))
        # The census has said how many rows were dropped in all.
        other_dropped = (~table.fitted & ~lacking).sum()
        overall = not small[0] and not (lacking.any() and self._disclosure.hides(other_dropped))
        weights = table.weights[lacking]
        counts = [float(weights[rows].sum()) for rows in parts[:-1]]
        return _released(counts, overall, by_group=overall and not small.any())

    def _is_small(self, rows: Vector) -> Mask:
        return (rows > 0) & (rows < self._disclosure.min_cell)


def _released(figures: Sequence[F], overall: bool, by_group: bool) -> list[F | None]:
    first, *others = figures
    return [first if overall else None, *(one if by_group else None for one in others)]


def _spread(values: Vector, weights: Vector) -> Spread:
    if not len(values):
        return Spread()
    # Shifted, so that a constant has no spread at all.
    mean = values[0] + np.average(values - values[0], weights=weights)
    return Spread(float(weights.sum()), float(mean), float(weights @ (values - mean) ** 2))


def _share(count: float, total: float) -> Spread:
    return Spread(total, count / total, count * (1 - count / total)) if total else Spread()
