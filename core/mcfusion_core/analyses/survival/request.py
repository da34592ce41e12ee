"""What an owner computes for the survival analysis, and what of it a site lets out."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from mcfusion_core.analyses.effects import models_times
from mcfusion_core.analyses.survival.averaging import Averager, members
from mcfusion_core.analyses.survival.baselines import draw_baselines
from mcfusion_core.analyses.survival.observed import FollowUp, LifeTable, Observed, releasable
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.outcomes import CensoredTimes, Survival
from mcfusion_core.glm.risks import Baseline, TimeGrid
from mcfusion_core.glm.row_blocks import Labels, ReadsRows, RowBlock, Settings, SiteRequest
from mcfusion_core.job.analyses import Analyses, Effect
from mcfusion_core.model.specification import ColumnValues
from mcfusion_core.numerics.arrays import Cube, Indices, Mask, Matrix
from mcfusion_core.text import natural_order, quoted

_MOST_LEVELS = 50


class Curve(NamedTuple):
    """Of the rows of one stratum at one level of `by`."""

    stratum: str
    group: str
    weight: float
    fitted: Cube
    """Of shape (draws, causes + 1, times): each cause's risk, and then the restricted mean."""
    known: Mask
    """The times at which it is not merely zero."""
    observed: Observed | LifeTable | None
    """None if some events are only known to lie in an interval."""


class Average(NamedTuple):
    """Of the rows at one level of an effect's `by`. The arrays are as in `Curve`."""

    effect: int
    level: str
    weight: float
    means: list[Cube | None]
    """Under each setting, less the first of any levels. None where the formula is undefined."""
    slope: Cube | None
    known: Mask


class Traced(NamedTuple):
    curves: list[Curve]
    averages: list[Average]
    baselines: dict[str, Baseline]
    withheld: bool
    incomplete: list[int]
    """The effects of which whole levels were withheld."""


@dataclass(frozen=True)
class TraceSurvival(SiteRequest[Traced]):
    """At the study's stated times, for each stratum and group: the numbers at risk and of events,
    the observed risks and restricted mean, and rounded draws of the model's, of its baseline hazard
    and of its averages with one column set to a few values. A site gives no event's time, and
    withholds small groups and any time at which a count, or its change since the last time given,
    is small. An owner whose rows may move gives its counts at every time, for pooling."""

    times: tuple[float, ...]
    by: str | None
    effects: list[Effect]
    values: dict[str, ColumnValues]
    baselines: dict[str, Baseline] | None = None
    """Of every stratum, if rows were moved."""
    for_pooling: bool = False
    followed: int = 0
    """Its share of the rows that are followed through every draw."""

    title = "Survival curves"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        return int(bool(analyses.survival) and models_times(family))

    def fits(self, analyses: Analyses) -> bool:
        asked = analyses.survival
        same = asked and (self.times, self.by) == (tuple(asked.times), asked.by)
        few = all(len(x.levels or x.grid) <= _MOST_LEVELS for x in self.values.values())
        alone = self.baselines is None and not self.for_pooling
        return bool(same and few and alone and self.effects == analyses.effects)

    def answer(self, owner: ReadsRows) -> Traced:
        blocks, grid = [*owner.blocks(self.draws)], TimeGrid.through(self.times)
        if not blocks:
            return Traced([], [], {}, False, [])
        baselines = self.baselines or {}
        if blocks[0].family.is_partial and self.baselines is None:
            baselines = draw_baselines(owner, self.draws, grid)
        return _Tracer(self, owner, blocks, baselines, grid).traced()


class _Tracer:
    """A cell is the rows that agree in their stratum and in every `by`."""

    def __init__(
        self,
        request: TraceSurvival,
        owner: ReadsRows,
        blocks: Sequence[RowBlock],
        baselines: Mapping[str, Baseline],
        grid: TimeGrid,
    ) -> None:
        self._request, self._rules, self._grid = request, owner.disclosure, grid
        self._baselines, self._causes = baselines, blocks[0].family.predictor_count
        self._weights = np.concatenate([block.weights for block in blocks])
        self._follow_up = _follow_up(blocks)
        strata = np.concatenate([block.strata() for block in blocks])
        names = filter(None, [request.by, *(one.by for one in request.effects)])
        columns = {name: np.concatenate([block.by[name] for block in blocks]) for name in names}
        cells = _codes(strata)
        for name, labels in columns.items():
            if (codes := _codes(labels)).max() >= _MOST_LEVELS:
                raise Unsuitable(f"{quoted(name)} has over {_MOST_LEVELS} levels; group them")
            cells = np.unique(cells * _MOST_LEVELS + codes, return_inverse=True)[1]
        self._rows = members(cells, cells.max() + 1)
        first = [rows[0] for rows in self._rows]
        self._strata, self._sizes = strata[first], np.bincount(cells)
        self._levels: dict[str | None, Labels] = {x: labels[first] for x, labels in columns.items()}
        self._levels[None] = np.full(len(first), "", object)
        if self._rules.min_cell > 1:
            baselines = {x: self._with_pooled_times(x, strata == x) for x in baselines}
        self._averager = Averager(
            blocks, self._weights, cells, [*self._strata], baselines, grid, request.followed
        )
        self._has_curve = self._cells_with_curves()
        self._withheld = not self._has_curve.all()
        self._known: dict[str, Mask] = {}
        """By stratum, the times at which its baseline may be used."""

    def traced(self) -> Traced:
        every, fitted = np.ones(len(self._sizes), bool), self._averager.sums(lambda block: {})
        curves, baselines, sizes = list[Curve](), {}, self._terms_given([{}])
        for stratum, cells in self._large(self._strata, every).items():
            self._known[stratum] = self._times_of(stratum, cells)
            curves += self._curves(stratum, cells, fitted, sizes)
            if self._request.baselines is None and stratum in self._baselines:
                baselines[stratum] = self._released(stratum)
        averages, incomplete = [], []
        for of, values in self._request.values.items():
            sums, slopes = self._sums_given(of, values)
            given = zip([*values.levels.values(), *values.grid], sums, strict=True)
            sizes = self._terms_given([{of: x} for x, found in given if found is not None])
            for k, effect in (x for x in enumerate(self._request.effects) if x[1].of == of):
                levels = self._large(self._levels[effect.by], every)
                times = self._undominated(levels.values(), sizes)
                averages += [self._average(k, *x, sums, slopes, times) for x in levels.items()]
                incomplete += [k] if len(levels) < len(set(self._levels[effect.by])) else []
        return Traced(curves, averages, baselines, self._withheld, incomplete)

    def _with_pooled_times(self, stratum: str, rows: Mask) -> Baseline:
        """A restricted mean at a great enough hazard is the first of its `event_times`."""
        assert self._follow_up
        ends, stop = self._grid.ends, self._follow_up.stop
        events = rows & (self._follow_up.cause > 0) & (stop <= ends[-1])
        intervals, weights = ends.searchsorted(stop[events]), self._weights[events]
        pools = self._rules.merged(np.bincount(intervals, minlength=len(ends))[None].astype(float))
        sums, counts = (
            np.bincount(pools[intervals], x, len(ends)) for x in (weights * stop[events], weights)
        )
        times = (sums / np.where(counts > 0, counts, 1))[pools]
        return replace(self._baselines[stratum], event_times=times)

    def _cells_with_curves(self) -> Mask:
        """Other tables give each group's size over all strata, so complements run both ways."""
        place = _codes(self._strata), _codes(self._levels[self._request.by])
        sizes = np.zeros([codes.max() + 1 for codes in place])
        np.add.at(sizes, place, self._sizes)
        return ~self._rules.hidden_in_table(sizes)[place]

    def _large(self, labels: Labels, within: Mask) -> dict[str, Mask]:
        """The cells with each label, but for the labels that are withheld."""
        cells = {label: within & (labels == label) for label in _in_order(labels[within])}
        hidden = self._rules.hidden(np.array([self._sizes[x].sum() for x in cells.values()], float))
        self._withheld |= bool(hidden.any())
        return {x: cells[x] for x, hide in zip(cells, hidden, strict=True) if not hide}

    def _times_of(self, stratum: str, cells: Mask) -> Mask:
        every = np.ones(len(self._grid.stated), bool)
        if stratum not in self._baselines:
            return every
        return self._baselines[stratum].known & self._releasable([cells], every)[1]

    def _releasable(self, sets: Sequence[Mask], allowed: Mask) -> tuple[Mask, Mask]:
        if self._rules.min_cell == 1:
            return np.ones_like(allowed), np.ones_like(allowed)
        tables = [self._table(cells, np.ones(len(self._weights))) for cells in sets]
        at_risk, events = releasable(tables, self._grid.times, allowed, self._rules)
        self._withheld |= not at_risk[allowed].all()
        return at_risk, events

    def _table(self, cells: Mask, weights: Matrix) -> LifeTable:
        assert self._follow_up
        rows = np.concatenate([self._rows[cell] for cell in np.flatnonzero(cells)])
        follow_up = FollowUp(*(vector[rows] for vector in self._follow_up))
        return LifeTable.of(follow_up, weights[rows], self._causes)

    def _curves(
        self, stratum: str, cells: Mask, sums: Matrix, sizes: Sequence[Matrix]
    ) -> Iterator[Curve]:
        groups = self._large(self._levels[self._request.by], cells & self._has_curve)
        known = self._known[stratum]
        if self._follow_up:
            # The stratum's own counts, and so those of any withheld groups, follow from the rest.
            rest = cells & ~np.any([*groups.values()], axis=0)
            sets = [x for x in (*groups.values(), rest) if x.any()]
            counted = self._releasable(sets, known)
        for group, its_cells in groups.items():
            observed: Observed | LifeTable | None = None
            if self._follow_up:
                observed = table = self._table(its_cells, self._weights)
                if not self._request.for_pooling:
                    observed = table.observe(self._grid.times).only(*counted, self._rules)
            shown = known & self._undominated([its_cells], sizes)
            fitted = self._mean(sums, its_cells, shown)
            yield Curve(stratum, group, self._weight(its_cells), fitted, shown, observed)

    def _terms_given(self, settings: Sequence[Settings]) -> list[Matrix]:
        return [*map(self._averager.sizes, settings)] if self._rules.max_share < 1 else []

    def _undominated(self, sets: Iterable[Mask], sizes: Sequence[Matrix]) -> Mask:
        """The times at which no row has too much of any set's risk, as one may have early on."""
        shown = np.ones(len(self._grid.stated), bool)
        for cells, one in product(sets, sizes):
            shown &= (one[cells, 1].max(0) <= self._rules.max_share * one[cells, 0].sum(0)).all(0)
        self._withheld |= not shown.all()
        return shown

    def _weight(self, cells: Mask) -> float:
        return float(self._averager.cell_weights[cells].sum())

    def _mean(self, sums: Matrix, cells: Mask, known: Mask) -> Cube:
        return self._rules.rounded(sums[cells].sum(0) / self._weight(cells) * known)

    def _sums_given(
        self, of: str, values: ColumnValues
    ) -> tuple[list[Matrix | None], Matrix | None]:
        """Under each setting, and of any slope."""

        averager = self._averager if values.levels else self._averager.without_means()

        def at(value: float | str) -> Matrix:
            return averager.sums(lambda block: {of: value})

        def moved(step: float) -> Matrix:
            """Each row moves only inwards, since a spline may end at the outermost."""
            middle = np.mean(values.grid)
            return self._averager.sums(
                lambda block: {of: (x := block.numbers(of)) + step * ((x < middle) == (step > 0))}
            )

        sums: list[Matrix | None] = []
        if values.levels:
            first, *others = map(at, values.levels.values())
            # Rounding then costs a small difference none of its digits.
            sums = [first, *(other - first for other in others)]
        for value in values.grid:
            try:
                sums.append(at(value))
            except InvalidInput:
                sums.append(None)
        step = values.step
        return sums, (moved(step) - moved(-step)) / step if step else None

    def _average(
        self,
        effect: int,
        level: str,
        cells: Mask,
        sums: list[Matrix | None],
        slopes: Matrix | None,
        times: Mask,
    ) -> Average:
        never = np.zeros(len(self._grid.stated), bool)
        known = np.logical_and.reduce([self._known.get(x, never) for x in self._strata[cells]])
        known &= times
        *means, slope = (x if x is None else self._mean(x, cells, known) for x in (*sums, slopes))
        return Average(effect, level, self._weight(cells), means, slope, known)

    def _released(self, stratum: str) -> Baseline:
        """A site gives one sum for each time that it releases, and nothing of the times between."""
        baseline, grid, known = self._baselines[stratum], self._grid, self._known[stratum]
        if not self._rules.digits:
            return replace(baseline, event_times=grid.middles)
        hazards, ends = np.zeros_like(baseline.hazards), grid.stated[known]
        # Its centre is of the rows that were ever at risk, and would show the few that were not.
        centres = self._mean_predictors
        rescaling = np.exp(centres - baseline.centres)[..., None]
        hazards[..., ends] = self._rules.rounded(baseline.hazards_up_to(ends) * rescaling)
        return Baseline(hazards, centres, grid.middles, known)

    @cached_property
    def _mean_predictors(self) -> Matrix:
        """Over all rows, whose means the fit has been given already."""
        sums = (x.weights @ np.atleast_3d(x.fixed_predictors({})) for x in self._averager.blocks)
        means: Matrix = sum(sums) / self._weights.sum()
        return means


def _in_order(labels: Labels) -> list[str]:
    """As in Table 1, so that both withhold the same one of two equal complements."""
    return sorted(set(labels.tolist()), key=natural_order)


def _codes(labels: Labels) -> Indices:
    numbers = {label: k for k, label in enumerate(_in_order(labels))}
    return np.fromiter(map(numbers.__getitem__, labels.tolist()), np.int64, len(labels))


def _follow_up(blocks: Sequence[RowBlock]) -> FollowUp | None:
    """None if some events are only known to lie in an interval."""
    parts = []
    for y in (block.outcome for block in blocks):
        if isinstance(y, Survival):
            parts.append((y.start, y.values, y.event.astype(np.int64)))
        elif isinstance(y, CensoredTimes) and ((y.lower == y.upper) | (y.upper == np.inf)).all():
            parts.append((y.start, y.lower, (y.lower == y.upper).astype(np.int64)))
        else:
            return None
    return FollowUp(*map(np.concatenate, zip(*parts, strict=True)))
