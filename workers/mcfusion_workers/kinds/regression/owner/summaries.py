"""The sums that an owner gives of a column or a grouping, so that all can agree on a design."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from itertools import combinations

import numpy as np

from mcfusion_core.glm.moments import Moments
from mcfusion_core.numerics.arrays import IndexMatrix, Matrix, Vector
from mcfusion_workers.kinds.regression.formula.design import monic_polynomials
from mcfusion_workers.kinds.regression.formula.grouping import (
    Grouping,
    digest,
    loose_label,
    marks_of_missing,
)
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.messages import (
    ColumnSummary,
    GroupCensus,
    Histogram,
    SummariseColumn,
)
from mcfusion_workers.kinds.regression.owner.encoded import EncodedRows

# A cell that has more distinct values is not listed, and the coordinator must narrow it.
_FEW_VALUES = 8
_NUMBERED = re.compile(r"\D*([0-9]{1,18})")
# By an example of each.
_DATE_FORMS = {
    "2020-12-31": re.compile(r"\d{4}-\d\d-\d\d"),
    "31/12/2020": re.compile(r"\d\d?([-/.])\d\d?\1(19|20)\d\d"),
    "31 Dec 2020": re.compile(r"\d\d?[- ]?[A-Za-z]{3}[- ]?(19|20)\d\d"),
}


def of_column(request: SummariseColumn, x: Vector, weights: Vector) -> ColumnSummary:
    sums = None
    if request.recurrence:
        squares = weights * monic_polynomials(x, *request.recurrence)[-1] ** 2
        sums = float(squares.sum()), float((squares * x).sum())
    least = float(x.min(initial=math.inf)) if request.ends[0] else None
    greatest = float(x.max(initial=-math.inf)) if request.ends[1] else None
    counts = np.zeros(0)
    if size := len(request.thresholds):
        bins = np.searchsorted(request.thresholds, x)
        counts = np.bincount(bins, weights, size + 1)[:size].cumsum(dtype=float)
    cells = [_values_in(low, high, x, weights) for low, high in request.cells]
    return ColumnSummary(sums, (least, greatest), counts, cells)


def histogram(x: Vector, weights: Vector, min_cell: int) -> Histogram:
    """A bar with too few rows is joined to the next, and the last ones to that before them.

    Beyond the rows that may be counted, the outer edges go in doubling steps, to hide an extreme.
    """
    if not len(x):
        return Histogram(np.zeros(0), np.zeros(0))
    half = float(x.std()) / 2 or 1.0
    decade = 10.0 ** math.floor(math.log10(half))
    width = next(decade * k for k in (1, 2, 5, 10) if decade * k >= half)
    ordered, depth = np.sort(x), min(min_cell, len(x)) - 1
    first, last = (
        _outer_step(ends / width) for ends in (-ordered[[depth, 0]], ordered[[~depth, -1]])
    )
    steps = range(-first, last + 1)
    grid = np.array([float(f"{width * step:.14g}") for step in steps])
    below, kept = np.searchsorted(ordered, grid), [0]
    for k in range(1, len(grid) - 1):
        if min(below[k] - below[kept[-1]], len(x) - below[k]) >= min_cell:
            kept.append(k)
    edges = grid[[*kept, -1]]
    return Histogram(edges, np.histogram(x, edges, weights=weights)[0].astype(float))


def _outer_step(ends: Vector) -> int:
    """A whole number beyond the second end, by a power of two from the one beyond the first."""
    inner, outer = (math.floor(float(end)) + 1 for end in ends)
    return inner if inner == outer else inner + (1 << (outer - inner - 1).bit_length())


def _values_in(low: float, high: float, x: Vector, weights: Vector) -> tuple[Vector, Vector] | None:
    inside = (low < x) & (x <= high)
    values, which = np.unique(x[inside], return_inverse=True)
    counts = np.bincount(which, weights[inside], len(values)).astype(float)
    return (values, counts) if len(values) <= _FEW_VALUES else None


def of_grouping(model: RegressionModel, rows: EncodedRows, grouping: Grouping) -> GroupCensus:
    labels, weight = rows.memberships[grouping].labels, rows.observations.weight
    texts, slopes = labels.values(), None
    if grouping in rows.slopes:
        columns = _slopes(model, rows, grouping)
        names = tuple(map(str, range(columns.shape[1])))
        slopes = Moments.of(names, columns, np.zeros(len(weight)), weight, 0.0, 0.0)
    return GroupCensus(
        keys=np.array(list(labels), np.int64),
        loose_keys=np.array([digest([loose_label(label)]) for label in texts], np.int64),
        # An owner that sees few labels cannot tell a code from a clinic's number.
        marks=marks_of_missing([x for x in texts if len(x) < 8 and not x.isdigit()]),
        date_forms=[name for name, form in _DATE_FORMS.items() if any(map(form.fullmatch, texts))],
        numbered=_are_numbered(texts),
        slopes=slopes,
    )


def _are_numbered(labels: Collection[str]) -> bool:
    """Such as 1 to 30, or `P101` to `P130`. A few may be absent."""
    numbers = set()
    for label in labels:
        if not (match := _NUMBERED.fullmatch(label)):
            return False
        numbers.add(int(match[1]))
    return max(numbers, default=0) - min(numbers, default=0) <= 1.2 * len(numbers)


def matching_groupings(
    model: RegressionModel, rows: EncodedRows
) -> list[tuple[int, int, IndexMatrix]]:
    matches = []
    members = [rows.memberships[grouping] for grouping in model.groupings]
    for (i, one), (j, other) in combinations(enumerate(members), 2):
        if len(one.labels) == len(other.labels):
            pairs = np.unique(np.column_stack([one.keys, other.keys]), axis=0)
            if len(pairs) == len(one.labels):
                matches.append((i, j, pairs))
    return matches


def by_level(
    model: RegressionModel, rows: EncodedRows, grouping: Grouping
) -> list[tuple[int, str, Vector]]:
    members, weight = rows.memberships[grouping], rows.observations.weight
    keys = list(members.labels)
    table = np.column_stack([np.ones(len(weight)), _slopes(model, rows, grouping) ** 2])
    sums = np.zeros((len(keys), table.shape[1]))
    np.add.at(sums, members.codes(keys), table * weight[:, None])
    return [(key, members.labels[key], row) for key, row in zip(keys, sums, strict=True)]


def within_groups(rows: EncodedRows, grouping: Grouping) -> tuple[Matrix, float]:
    observations, keys = rows.observations.dense(), rows.memberships[grouping].keys
    _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
    table = np.column_stack([observations.design, observations.y.values - observations.offset])
    table -= table[first][codes]
    return table.T @ table, float(observations.weight.sum()) - len(first)


def _slopes(model: RegressionModel, rows: EncodedRows, grouping: Grouping) -> Matrix:
    """A column for each of the factor's terms."""
    return np.tile(rows.slopes[grouping], model.family.predictor_count)
