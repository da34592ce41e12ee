"""Numbers at risk and the Aalen-Johansen estimate, which for one cause is Kaplan and Meier's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector

_ENTERED, _CENSORED, _EVENTS = 0, 1, slice(2, None)


class FollowUp(NamedTuple):
    """Of each row, which is at risk in (start, stop]."""

    start: Vector
    stop: Vector
    cause: Indices
    """From 1, or 0 if it is censored."""


class Observed(NamedTuple):
    """At the stated times. A figure is zero where its mask says that it is not known."""

    at_risk: Vector
    events: Matrix
    """So far, by cause."""
    figures: Matrix
    """The risk of each cause, and then the restricted mean."""
    has_at_risk: Mask
    has_events: Mask
    has_figures: Mask

    def only(self, at_risk: Mask, events: Mask, disclosure: Disclosure) -> Observed:
        estimated = self.has_figures & events
        figures = disclosure.rounded(self.figures) * estimated
        return Observed(
            self.at_risk * at_risk, self.events * events, figures, at_risk, events, estimated
        )


class LifeTable(NamedTuple):
    times: Vector
    counts: Matrix
    """At each time: those who enter, who are censored, and who have each cause's event."""

    @classmethod
    def of(cls, rows: FollowUp, weights: Vector, causes: int) -> LifeTable:
        times, place = np.unique(np.append(rows.start.clip(-1), rows.stop), return_inverse=True)
        column = np.append(np.full(len(weights), _ENTERED), _CENSORED + rows.cause)
        width = causes + 2
        counts = np.bincount(place * width + column, np.tile(weights, 2), len(times) * width)
        return cls(times, counts.reshape(-1, width).astype(float))

    @classmethod
    def pooled(cls, tables: Sequence[LifeTable]) -> LifeTable:
        times, place = np.unique(np.concatenate([x.times for x in tables]), return_inverse=True)
        columns = np.concatenate([x.counts for x in tables]).T
        return cls(times, np.column_stack([np.bincount(place, x) for x in columns]).astype(float))

    def observe(self, times: Vector) -> Observed:
        events, totals = self.counts[:, _EVENTS], _running(self.counts)
        at_risk = totals[:, _ENTERED] - totals[:, _CENSORED:].sum(1)
        hazards = events / np.maximum(at_risk[:-1, None], 1)
        survival = np.append(1.0, np.cumprod(1 - hazards.sum(1)))
        falls = survival[:-1, None] * hazards
        before, by = self.times.searchsorted(times), self.times.searchsorted(times, "right")
        means = times * survival[by] + _running(falls.sum(1) * self.times)[by]
        figures = np.vstack([_running(falls)[by].T, means])
        followed = (times <= self.times[-1]) | (survival[by] < 1e-12)
        every = np.ones(len(times), bool)
        return Observed(at_risk[before], totals[by, _EVENTS].T, figures, every, every, followed)


def _running(values: Matrix) -> Matrix:
    """The sum of those before each, and last of all."""
    return np.insert(values.cumsum(0), 0, 0.0, axis=0)


def releasable(
    tables: Sequence[LifeTable], times: Vector, allowed: Mask, disclosure: Disclosure
) -> tuple[Mask, Mask]:
    """The times at which all these tables of rows may give numbers at risk, and events.

    They go together, since one could be subtracted from their total.
    """
    observed = [table.observe(times) for table in tables]
    totals = np.array([table.counts.sum(0) for table in tables])
    events = np.vstack([one.events for one in observed])
    at_risk = np.array([one.at_risk for one in observed])
    allowed = allowed & ~_small(at_risk, disclosure).any(0)
    with_events = _spaced(events, totals[:, _EVENTS].ravel(), allowed, disclosure)
    # Those who left without an event, less any who entered late, follow from the other counts.
    gone = totals[:, _ENTERED, None] - at_risk
    lost = gone - np.array([one.events.sum(0) for one in observed])
    ends = np.append(totals[:, _ENTERED], totals[:, _CENSORED])
    return _spaced(np.vstack([gone, lost]), ends, with_events, disclosure), with_events


def _spaced(counts: Matrix, totals: Vector, allowed: Mask, disclosure: Disclosure) -> Mask:
    """Times at which no running count is near its last released value, or near its total."""
    chosen, last = allowed.copy(), np.zeros(len(counts))
    for time, now in enumerate(counts.T):
        chosen[time] &= not _small(np.array([now, now - last, totals - now]), disclosure).any()
        last = now if chosen[time] else last
    return chosen


def _small(counts: Matrix, disclosure: Disclosure) -> Mask:
    small: Mask = (counts != 0) & (np.abs(counts) < disclosure.min_cell)
    return small
