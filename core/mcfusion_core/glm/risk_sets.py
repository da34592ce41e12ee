"""Who is at risk at each event of a Cox model, as sums that take n log n steps at most."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.bounds.set_sums import SetSums
from mcfusion_core.glm.outcomes import StratifiedSurvival
from mcfusion_core.numerics.arrays import Indices, Mask, Vector

Edges = tuple[Indices, Indices, Vector | float]


class Spans(NamedTuple):
    """Row i is at risk at the event times first[i] ≤ t < last[i], numbered stratum by stratum."""

    first: Indices
    last: Indices
    event: Mask
    """The row ends in an event, which is at the time last[i] − 1."""
    opens: Mask
    """For each time, whether it is the first of its stratum."""

    @classmethod
    def of(cls, y: StratifiedSurvival) -> Spans:
        """A row is at risk in (start, stop]."""
        stop, event = y.values, y.event > 0
        clock = np.unique(stop[event])
        period = len(clock) + 1
        entry, exit_ = (
            y.stratum.astype(np.int64) * period + clock.searchsorted(time, "right")
            for time in (y.start, stop)
        )
        times = np.unique(exit_[event])
        opens = np.diff(times // period, prepend=-1) > 0
        return cls(
            times.searchsorted(entry, "right"), times.searchsorted(exit_, "right"), event, opens
        )

    def only(self, rows: Indices) -> Spans:
        return Spans(self.first[rows], self.last[rows], self.event[rows], self.opens)


def risk_sets(spans: Spans, weight: Vector, efron: bool) -> tuple[SetSums, Vector]:
    """The partial likelihood's denominators, and the power of each.

    Of m tied events, Breslow's rule gives each the whole risk set. Efron's gives the k-th only
    (m − k) / m of those who have the event.
    """
    rows, times = len(weight), len(spans.opens)
    ending = np.flatnonzero(spans.event)
    tied = np.bincount(spans.last[ending] - 1, weight[ending], times).astype(float)
    repeats = tied.astype(np.int64) if efron else np.ones(times, dtype=np.int64)
    time = np.repeat(np.arange(times), repeats)
    share = (repeats.cumsum()[time] - np.arange(len(time))) / repeats[time]

    # Until its own event a row counts in full. Most rows are there from their stratum's start, so
    # running totals from the last time back will do. Those that enter late need a segment tree.
    first, last = spans.first, spans.last - spans.event
    early, late = (
        np.flatnonzero((first < last) & x) for x in (spans.opens[first], ~spans.opens[first])
    )
    events, totals, tree = rows, rows + times, rows + 2 * times
    sets = tree + (2 * times if len(late) else 0) + np.arange(len(time))
    later = np.flatnonzero(~spans.opens)[::-1]
    edges: list[Edges] = [
        (ending, events + spans.last[ending] - 1, 1.0),
        (early, totals + last[early] - 1, 1.0),
        (totals + later, totals + later - 1, 1.0),
        (events + time, sets, share),
        (totals + time, sets, 1.0),
    ]
    if len(late):
        edges += _through_tree(late, first[late] + times, last[late] + times, tree, times)
        edges.append((tree + times + time, sets, 1.0))
    sources, targets, factors = (
        np.concatenate(part) for part in zip(*(np.broadcast_arrays(*x) for x in edges), strict=True)
    )
    nodes = int(sets[-1]) + 1 if len(sets) else rows
    return SetSums(sources, targets, factors, rows, nodes, len(sets)), (tied / repeats)[time]


def _through_tree(
    rows: Indices, left: Indices, right: Indices, tree: int, leaves: int
) -> Iterator[Edges]:
    """Edges from each row to the leaves left ≤ i < right. Node i has the children 2i and 2i + 1."""
    while len(rows):
        for odd, node in ((left % 2 == 1, left), (right % 2 == 1, right - 1)):
            yield rows[odd], tree + node[odd], 1.0
        left, right = (left + 1) // 2, right // 2
        unfinished = left < right
        rows, left, right = rows[unfinished], left[unfinished], right[unfinished]
    children = np.arange(2, 2 * leaves)
    yield tree + children // 2, tree + children, 1.0
