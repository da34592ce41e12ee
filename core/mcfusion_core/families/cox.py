"""Times to an event under proportional hazards, by Cox's partial likelihood."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import xlogy

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.glm.bounds.log_sum_exp import LogSumExp
from mcfusion_core.glm.bounds.set_sums import SetSums
from mcfusion_core.glm.design_matrix import dense
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import LOG_HAZARD
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import StratifiedSurvival, Survival
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Partial sums times points that are held at once.
_VALUES_AT_ONCE = 2**18
# Within this size of η, sums of exp(η) neither overflow nor vanish.
_SAFE_EXPONENT = 600.0
# Efron's rule has a term for each event, which weights can make far more than the rows.
_MAX_EXTRA_TERMS = 10**7
# Times that differ by less than this share of their size are tied, as in R's survival.
_ROUNDING = 1.5e-8
_Edges = tuple[Indices, Indices, Vector | float]


@dataclass(frozen=True)
class Cox(Family):
    ties: Literal["efron", "breslow"] = "efron"
    causes: tuple[str, ...] = ()
    """Of competing risks. An event is then its cause's number, from 1."""
    censored: str | None = None
    """The label of a row that has none of the `causes`."""

    links = (LOG_HAZARD,)
    outcome = Survival
    is_partial = True
    has_intercept = False
    has_convex_loss = True
    row_cost = 3.0

    @property
    def assumptions(self) -> tuple[str, ...]:
        return (
            "This is the posterior under Cox's partial likelihood, which leaves out the baseline "
            f"hazard, with {self.ties.capitalize()}'s rule for tied times.",
        )

    def coefficient_names(self, columns: Sequence[str]) -> tuple[str, ...]:
        by_cause = tuple(f"{column}[{cause}]" for cause in self.causes for column in columns)
        return by_cause or tuple(columns)

    def predictors(self, design: Matrix, offset: Vector, coefficients: Matrix) -> Matrix:
        """With `causes`, the shape is (points, n, causes)."""
        if not self.causes:
            return super().predictors(design, offset, coefficients)
        parts = np.hsplit(coefficients, len(self.causes))
        return np.stack([part @ design.T + offset for part in parts], axis=-1)

    def summarise(self, names: tuple[str, ...], rows: Observations) -> Moments:
        moments = super().summarise(names, rows)
        at_risk = _AtRisk.of(rows, efron=False)
        _, means = at_risk.sets.tilted(np.zeros(len(at_risk.design)))
        return replace(moments, within=LogSumExp(at_risk.design, means, at_risk.power).hessian)

    def log_probability(self, y: Survival, eta: Matrix, extras: Matrix) -> None:
        return None

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        """Its expected events."""
        stacked = self._stacked(rows)
        at_risk, expected = _AtRisk.of(stacked, efron=False), np.zeros(len(stacked))
        _, means = at_risk.sets.tilted(at_risk.design @ point + at_risk.offset)
        expected[at_risk.positions] = means.transposed(at_risk.power)
        return expected.reshape(self.predictor_count, len(rows))

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        rows = self._stacked(rows)
        assert isinstance(rows.outcome, Survival)
        efron = self.ties == "efron"
        if efron and (rows.weight - 1) @ rows.outcome.event > _MAX_EXTRA_TERMS:
            raise InvalidInput(
                f"the weights stand for over {_MAX_EXTRA_TERMS:,} tied events, which is too many "
                "for Efron's rule; set `ties: breslow`",
                f"{description.path}.weights",
            )
        at_risk = _AtRisk.of(rows, efron)
        # The numerators' offsets, without the log weights that those hold.
        offsets = at_risk.events @ at_risk.offset - xlogy(at_risk.events, at_risk.events).sum()
        return PartialLikelihood(description.lacking(offsets), at_risk, self.predictor_count)

    def _stacked(self, rows: Observations) -> Observations:
        """A copy for each cause, with its own columns and strata, in which the others censor."""
        if not (count := len(self.causes)):
            return rows
        y = rows.outcome
        assert isinstance(y, StratifiedSurvival)
        copies = [
            Observations(
                np.kron(np.eye(count)[k], dense(rows.design)),
                rows.offset,
                rows.weight,
                replace(y, event=1.0 * (y.event == k + 1), stratum=y.stratum * count + k),
            )
            for k in range(count)
        ]
        return Observations.joined(copies)


@dataclass(frozen=True)
class _AtRisk:
    """The rows that are in some risk set, centred within their strata, which changes nothing."""

    positions: Indices
    """Among all the rows."""
    design: Matrix
    offset: Vector
    """With the log of the row's weight."""
    events: Vector
    sets: SetSums
    power: Vector
    endings: Indices
    """For each set, one of all the rows whose event it is at. A time's first set is the whole."""
    strata: Vector
    """Those that have events."""
    centres: Matrix
    """For each of them, what was taken from the design and then from the offset."""
    outcome: StratifiedSurvival
    weight: Vector
    """Of all the rows, like `outcome`."""

    @classmethod
    def of(cls, rows: Observations, efron: bool) -> _AtRisk:
        assert isinstance(rows.outcome, StratifiedSurvival)
        spans = _Spans.of(rows.outcome)
        kept = np.flatnonzero(spans.first < spans.last)
        kept = kept[np.argsort(spans.last[kept], kind="stable")]
        spans, weight = spans.only(kept), rows.weight[kept]
        columns = np.column_stack([dense(rows.design[kept]), rows.offset[kept]])
        strata, starts, stratum = np.unique(
            rows.outcome.stratum[kept], return_index=True, return_inverse=True
        )
        centres = columns[starts]
        columns -= centres[stratum]  # A constant is then exactly zero.
        totals = np.add.reduceat(columns * weight[:, None], starts)
        means = totals / np.add.reduceat(weight, starts)[:, None]
        columns -= means[stratum]
        design, offset = np.ascontiguousarray(columns[:, :-1]), columns[:, -1] + np.log(weight)
        sets, power, time = _risk_sets(spans, weight, efron)
        endings = np.empty(len(spans.opens), np.int64)
        endings[spans.last[spans.event] - 1] = kept[spans.event]
        return cls(
            positions=kept,
            design=design,
            offset=offset,
            events=weight * spans.event,
            sets=sets,
            power=power,
            endings=endings[time],
            strata=strata,
            centres=centres + means,
            outcome=rows.outcome,
            weight=rows.weight,
        )


@dataclass
class PartialLikelihood(ConvexLoss, HasGradient):
    description: Description
    rows: _AtRisk
    hazards: int
    """How many a row has: one, or one for each cause."""
    strata: Sequence[str] = ("",)
    """Their labels. With K hazards, the rows' stratum sK + k is cause k in the s-th of these."""

    @cached_property
    def _score(self) -> Vector:
        return self.rows.events @ self.rows.design

    def log_density(self, points: Matrix) -> Vector:
        rows, values = self.rows, points @ self._score
        for chunk, eta, safe in self._predictors(points):
            if safe:
                totals = rows.sets.of(np.exp(eta, out=eta))
                logs = np.log(totals, out=totals)
            else:
                logs = np.column_stack([rows.sets.tilted(column)[0] for column in eta.T])
            values[chunk] -= rows.power @ logs
        return values

    def gradient(self, points: Matrix) -> Matrix:
        rows, gradient = self.rows, np.tile(self._score, (len(points), 1))
        for chunk, eta, safe in self._predictors(points):
            if safe:
                risks = np.exp(eta, out=eta)
                expected = risks * rows.sets.transposed(rows.power[:, None] / rows.sets.of(risks))
            else:
                graphs = (rows.sets.tilted(column)[1] for column in eta.T)
                expected = np.column_stack([one.transposed(rows.power) for one in graphs])
            gradient[chunk] -= expected.T @ rows.design
        return gradient

    def _predictors(self, points: Matrix) -> Iterator[tuple[slice, Matrix, bool]]:
        """η of shape (rows, points) for some of the points, and whether exp(η) stays in range."""
        step = max(4, _VALUES_AT_ONCE // max(self.rows.sets.nodes, 1))
        for chunk in (slice(start, start + step) for start in range(0, len(points), step)):
            eta = self.rows.design @ points[chunk].T
            eta += self.rows.offset[:, None]
            yield chunk, eta, max(eta.max(initial=0), -eta.min(initial=0)) < _SAFE_EXPONENT

    def expand(self, point: Vector) -> Expansion:
        rows = self.rows
        logs, means = rows.sets.tilted(rows.design @ point + rows.offset)
        loss = LogSumExp(rows.design, means, rows.power)
        value = float(point @ self._score - rows.power @ logs)
        return Expansion(value, self._score - loss.gradient, -loss.hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        rows = self.rows
        _, means = rows.sets.tilted(rows.design @ frame.origin + rows.offset)
        loss = LogSumExp(rows.design @ frame.basis, means, rows.power)
        return loss.curvature(radii, with_cubic, self.description.work.nanoseconds)


class _Spans(NamedTuple):
    """Row i is at risk at the event times first[i] ≤ t < last[i], numbered stratum by stratum."""

    first: Indices
    last: Indices
    event: Mask
    """The row ends in an event, which is at the time last[i] − 1."""
    opens: Mask
    """For each time, whether it is the first of its stratum."""

    @classmethod
    def of(cls, y: StratifiedSurvival) -> _Spans:
        """A row is at risk in (start, stop]."""
        stop, event = y.values, y.event > 0
        # Times that count from a distant origin are large, but no less precise for that.
        extent = np.ptp(stop) if len(stop) else 0.0

        def last_tied(time: Vector) -> Vector:
            return time + _ROUNDING * np.minimum(np.abs(time), extent)

        clock = np.unique(stop[event])
        clock = clock[clock > np.append(-np.inf, last_tied(clock[:-1]))]
        period = len(clock) + 1
        entry, exit_ = (
            y.stratum.astype(np.int64) * period + clock.searchsorted(last_tied(time), "right")
            for time in (y.start, stop)
        )
        entry = np.minimum(entry, exit_ - event)  # However short, a row is at risk at its event.
        times = np.unique(exit_[event])
        opens = np.diff(times // period, prepend=-1) > 0
        return cls(
            times.searchsorted(entry, "right"), times.searchsorted(exit_, "right"), event, opens
        )

    def only(self, rows: Indices) -> _Spans:
        return _Spans(self.first[rows], self.last[rows], self.event[rows], self.opens)


def _risk_sets(spans: _Spans, weight: Vector, efron: bool) -> tuple[SetSums, Vector, Indices]:
    """The partial likelihood's denominators, with the power and time of each, in n log n steps.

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
    edges: list[_Edges] = [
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
    sums = SetSums(sources, targets, factors, rows, nodes, len(sets))
    return sums, (tied / repeats)[time], time


def _through_tree(
    rows: Indices, left: Indices, right: Indices, tree: int, leaves: int
) -> Iterator[_Edges]:
    """Edges from each row to the leaves left ≤ i < right. Node i has the children 2i and 2i + 1."""
    while len(rows):
        for odd, node in ((left % 2 == 1, left), (right % 2 == 1, right - 1)):
            yield rows[odd], tree + node[odd], 1.0
        left, right = (left + 1) // 2, right // 2
        unfinished = left < right
        rows, left, right = rows[unfinished], left[unfinished], right[unfinished]
    children = np.arange(2, 2 * leaves)
    yield tree + children // 2, tree + children, 1.0
