"""The Q coin: heads with probability E exp(−∫ (φ − Φ) dt) over a bridge, by Poisson thinning."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core import costs
from mcfusion_core.bridges.layers import draw_layers, draw_points
from mcfusion_core.costs import Work
from mcfusion_core.errors import BoundViolated, FusionError, Unsuitable
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.variates import (
    RandomState,
    exponential,
    fork,
    random_kernel,
    random_state,
    uniform,
)
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

_BOXES_AT_ONCE = 2**18
_POINTS_AT_ONCE = 2**18
_MAX_POINTS = 2e7
_MAX_SEGMENTS = 256
_NO_BOUNDS = Interval(np.empty(0), np.empty(0))


class Potential(ABC):
    """φ(u) = ½ (‖∇A‖² + ΔA − ‖rates · u‖²), in coordinates where the bridges have unit speed."""

    rates: Vector
    """Of the Ornstein-Uhlenbeck bridges, and zero for Brownian ones."""
    floor: float
    """Φ, a certified lower bound."""
    box_work: Work
    point_work: Work
    costly = False
    """`value` is much dearer than `bounds`, which should then settle what points it can."""

    @abstractmethod
    def bounds(self, executor: Executor, box: Interval) -> Interval:
        """Holds every value on each box of shape (n, d)."""

    @abstractmethod
    def value(self, executor: Executor, u: Matrix) -> Vector: ...

    def nanoseconds(self, boxes: float, points: float) -> float:
        """With drawing each box's layers, and each point's position."""
        paths = Work(values=len(self.rates) * (1.8 * boxes + 3.6 * points))
        return (paths + self.box_work * boxes + self.point_work * points).nanoseconds


class _Unsettled(NamedTuple):
    """Poisson points whose heights lie between the bounds on φ there."""

    u: Matrix
    bridges: Indices
    heights: Vector
    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Coin:
    potential: Potential
    duration: float
    segments: int
    nanoseconds: float = 0.0

    def flip(
        self, executor: Executor, start: Matrix, end: Matrix, generator: np.random.Generator
    ) -> Mask:
        """One coin for each bridge. Both ends have the shape (n, d)."""
        heads = np.empty(len(start), dtype=bool)
        step = max(1, _BOXES_AT_ONCE // (self.segments * start.shape[1]))
        for first in range(0, len(start), step):
            some = slice(first, first + step)
            heads[some] = self._flip(executor, start[some], end[some], generator)
        return heads

    def _flip(
        self, executor: Executor, start: Matrix, end: Matrix, generator: np.random.Generator
    ) -> Mask:
        potential, length = self.potential, self.duration / self.segments
        n, state = len(start), random_state(generator)
        knots, layers, box = draw_layers(
            start, end, potential.rates, self.duration, self.segments, state
        )
        phi, heads = potential.bounds(executor, box), np.empty(n, dtype=bool)
        if _screen(phi.lower, phi.upper, potential.floor, length, heads, state):
            raise BoundViolated("φ fell below its certified bound Φ on a bridge; use method smc")
        row, waiting = 0, list[_Unsettled]()
        while row < len(phi.lower):
            # A segment at a time, so that a bridge that has failed needs no more points.
            first = row - row % n
            live, totals, row = _expected_points(phi.lower, phi.upper, row, length, heads)
            if totals[-1] > _MAX_POINTS:
                raise FusionError("φ is too steep along a bridge; use a smaller T, or method auto")
            if count := generator.poisson(totals[-1]):
                rows, shares = _locate(live, totals, count, state)
                u = draw_points(knots, layers, rows, shares, potential.rates, length, state)
                near = (
                    potential.bounds(executor, Interval(u, u)) if potential.costly else _NO_BOUNDS
                )
                open_, *figures = _settle(
                    rows, first, phi.lower, phi.upper, near.lower, near.upper, heads, state
                )
                waiting.append(_Unsettled(u[open_], rows[open_] - first, *figures))
            # A call of φ is dear, so it waits for enough points to spare many bridges their work.
            if sum(len(x.u) for x in waiting) > (n // 16 if row < len(phi.lower) else 0):
                points = _Unsettled(*map(np.concatenate, zip(*waiting, strict=True)))
                heads[points.bridges[points.heights < self._checked(executor, points)]] = False
                waiting.clear()
        return heads

    def _checked(self, executor: Executor, points: _Unsettled) -> Vector:
        values, slack = self.potential.value(executor, points.u), 1e-9 * (1 + np.abs(points.upper))
        inside = (values >= points.lower - slack) & (values <= points.upper + slack)
        if not inside.all():
            first = inside.argmin()
            raise BoundViolated(
                f"φ = {values[first]:.8g} is outside its bounds [{points.lower[first]:.8g}, "
                f"{points.upper[first]:.8g}], so the draws would not be exact; check any bounds "
                "that you supplied, or use method smc"
            )
        return values


def tuned_coin(executor: Executor, potential: Potential, duration: float, widths: Vector) -> Coin:
    """With the number of segments that is cheapest on pilot bridges, whose ends have these sds."""
    generator = Stream(0).generator()
    pilot = costs.affordable(5e-5, potential.nanoseconds(1, 0), 256, 2048)
    # Where φ is steep the tails are light, so unclipped normal ends would overstate the cost.
    start, jump = generator.standard_normal((2, pilot, len(widths))).clip(-2, 2)
    start, state = start * widths, random_state(generator)
    end = start / 2 + jump * np.minimum(math.sqrt(duration / 2), widths)
    # Segments that are long beside the density's width have rare but enormous bounds.
    fewest = duration * max(0.5 / widths.min() ** 2, 2 * potential.rates.max())
    segments, best = min(math.ceil(fewest), _MAX_SEGMENTS), None
    while segments <= _MAX_SEGMENTS:
        *_, box = draw_layers(start, end, potential.rates, duration, segments, state)
        phi = potential.bounds(executor, box)
        low = np.maximum(phi.lower, potential.floor).reshape(segments, -1)
        survival = np.exp(-(low - potential.floor).mean(0) * duration)
        with np.errstate(all="ignore"):
            rates = (phi.upper.reshape(segments, -1) - low).mean(0) * duration
            points = float(np.where(survival > 0, rates * survival, 0).mean())
        coin = Coin(potential, duration, segments, potential.nanoseconds(segments, points))
        if best and coin.nanoseconds >= best.nanoseconds < math.inf:
            break
        best, segments = coin, math.ceil(1.25 * segments)
    assert best is not None
    if not best.nanoseconds < math.inf:
        raise Unsuitable("has a φ that cannot be bounded from above")
    return best


@random_kernel
def _screen(
    lower: Vector, upper: Vector, floor: float, length: float, heads: Mask, state: RandomState
) -> bool:
    """Raise each L to Φ, and reject at the rate L − Φ. Returns whether any U is below its L."""
    n, crossed = len(heads), False
    excess = np.zeros(n)
    for first in range(0, len(lower), n):
        lows, highs = lower[first:], upper[first:]
        for i in range(n):
            low = max(lows[i], floor)
            lows[i] = low
            excess[i] += low - floor
            crossed |= highs[i] < low
    # An exponential has no memory, so one serves until it rejects a bridge.
    wait = exponential(state)
    for i in range(n):
        wait -= excess[i] * length
        heads[i] = wait >= 0
        if not wait >= 0:
            wait = exponential(state)
    return crossed


@kernel
def _expected_points(
    lower: Vector, upper: Vector, first: int, length: float, heads: Mask
) -> tuple[Indices, Vector, int]:
    """The live rows from `first` on, and the running total of (U − L) · length over them.

    It stops at the end of that segment, or sooner once there are many points, and says where.
    """
    alive, lows, highs = heads[first % len(heads) :], lower[first:], upper[first:]
    live, totals = np.empty(len(alive), np.int64), np.empty(len(alive) + 1)
    count, total, stop = np.uint64(0), 0.0, len(alive)
    totals[0] = 0.0
    for i in range(len(alive)):
        expected = min((highs[i] - lows[i]) * length, 2 * _MAX_POINTS) * alive[i]
        total += expected
        live[count], totals[count + np.uint64(1)] = first + i, total
        count += np.uint64(expected != 0)
        if total > _POINTS_AT_ONCE:
            stop = i + 1
            break
    return live[:count], totals[: count + np.uint64(1)], first + stop


@random_kernel
def _locate(
    live: Indices, totals: Vector, count: int, state: RandomState
) -> tuple[Indices, Vector]:
    """Exponential gaps give sorted uniform points. Each gets its row and its share of the way."""
    rows, shares, place = np.empty(count, np.int64), np.empty(count), 0.0
    state = fork(state)
    for k in range(count):
        place += exponential(state)
        shares[k] = place
    scale, ends = totals[-1] / (place + exponential(state)), totals[1:]
    # Rounding may carry the last point to the very end, where it stays in the last live row.
    last = np.nextafter(totals[-1], 0.0)
    for k in range(count):
        shares[k] = min(shares[k] * scale, last)
    # A merge that moves on by a row or by a point, since a branch would be unpredictable. It works
    # from both ends at once, since each step must wait for the last.
    point = row = np.uint64(0)
    last_point, last_row = np.uint64(count - 1), np.uint64(len(live) - 1)
    while point < last_point:
        rows[point], past = row, ends[row] <= shares[point]
        row, point = row + np.uint64(past), point + np.uint64(not past)
        rows[last_point], short = last_row, totals[last_row] > shares[last_point]
        last_row, last_point = last_row - np.uint64(short), last_point - np.uint64(not short)
    while ends[row] <= shares[point]:
        row += np.uint64(1)
    rows[point] = row
    for k in range(count):
        row = np.uint64(rows[k])
        rows[k], shares[k] = live[row], (shares[k] - totals[row]) / (ends[row] - totals[row])
    return rows, shares


@random_kernel
def _settle(
    rows: Indices,
    first: int,
    lower: Vector,
    upper: Vector,
    near_lower: Vector,
    near_upper: Vector,
    heads: Mask,
    state: RandomState,
) -> tuple[Indices, Vector, Vector, Vector]:
    """Draw heights in [L, U], and reject those under a point's own bounds, if they are given.

    Returns the points where φ must be evaluated, their heights, and its bounds at them.
    """
    m, count, state = len(rows), 0, fork(state)
    open_, heights, lows, highs = np.empty(m, np.int64), np.empty(m), np.empty(m), np.empty(m)
    for k in range(m):
        row, bridge = np.uint64(rows[k]), np.uint64(rows[k] - first)
        low, high = lower[row], upper[row]
        height = low + (high - low) * uniform(state)
        if len(near_lower):
            low, high = max(low, near_lower[k]), min(high, near_upper[k])
        heads[bridge] &= height >= low
        # Bounds that contradict each other are left for the check to find.
        if (heads[bridge] & (height < high)) | (low > high):
            open_[count], heights[count], lows[count], highs[count] = k, height, low, high
            count += 1
    return open_[:count], heights[:count], lows[:count], highs[:count]
