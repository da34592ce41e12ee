"""The Q coin: heads with probability E exp(−∫ (φ − Φ) dt) over a bridge, by Poisson thinning."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mcfusion_core.bridges.layers import draw_layers, draw_points
from mcfusion_core.errors import BoundViolated, FusionError, Unsuitable
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

_BOXES_AT_ONCE = 2**17
_POINTS_AT_ONCE = 2**18
_MAX_POINTS = 2e7
_MAX_SEGMENTS = 256
_NO_BOUNDS = Interval(np.empty(0), np.empty(0))
# Nominal costs of one coordinate's layer, and of its position at one Poisson time.
_LAYER_NANOSECONDS, _POINT_NANOSECONDS = 45.0, 75.0


class Potential(ABC):
    """φ(u) = ½ (‖∇A‖² + ΔA − ‖rates · u‖²), in coordinates where the bridges have unit speed."""

    rates: Vector
    """Of the Ornstein-Uhlenbeck bridges, and zero for Brownian ones."""
    floor: float
    """Φ, a certified lower bound."""
    box_nanoseconds: float
    point_nanoseconds: float
    costly = False
    """`value` is much dearer than `bounds`, which should then settle what points it can."""

    @abstractmethod
    def bounds(self, executor: Executor, box: Interval) -> Interval:
        """Holds every value on each box of shape (n, d)."""

    @abstractmethod
    def value(self, executor: Executor, u: Matrix) -> Vector: ...

    def nanoseconds(self, boxes: float, points: float) -> float:
        d = len(self.rates)
        return boxes * (self.box_nanoseconds + d * _LAYER_NANOSECONDS) + points * (
            self.point_nanoseconds + d * _POINT_NANOSECONDS
        )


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
        knots, layers, box = draw_layers(
            start, end, potential.rates, self.duration, self.segments, generator
        )
        phi = potential.bounds(executor, box)
        waits = generator.standard_exponential(len(start))
        heads, crossed = _screen(phi.lower, phi.upper, potential.floor, length, waits)
        if crossed:
            raise BoundViolated("φ fell below its certified bound Φ on a bridge; use method smc")
        row = 0
        while row < len(layers):
            # A segment at a time, so that a bridge that has failed needs no more points.
            totals = _expected_points(phi.lower, phi.upper, row, length, heads)
            if totals[-1] > _MAX_POINTS:
                raise FusionError("φ is too steep along a bridge; use a smaller T, or method auto")
            gaps = generator.standard_exponential(generator.poisson(totals[-1]) + 1)
            rows, shares = _locate(totals, gaps, row)
            if len(rows):
                u = draw_points(knots, layers, rows, shares, potential.rates, length, generator)
                self._test_points(executor, u, rows, phi, heads, generator.random(len(u)))
            row += len(totals) - 1
        return heads

    def _test_points(
        self,
        executor: Executor,
        u: Matrix,
        rows: Indices,
        phi: Interval,
        heads: Mask,
        heights: Vector,
    ) -> None:
        """Turn to tails each bridge that has a point whose height is under φ."""
        potential = self.potential
        near = potential.bounds(executor, Interval(u, u)) if potential.costly else _NO_BOUNDS
        open_, low, high = _settle(
            heights, rows, phi.lower, phi.upper, near.lower, near.upper, heads
        )
        if len(open_):
            under = heights[open_] < self._checked(executor, u[open_], Interval(low, high))
            heads[rows[open_[under]] % len(heads)] = False

    def _checked(self, executor: Executor, u: Matrix, band: Interval) -> Vector:
        values, slack = self.potential.value(executor, u), 1e-9 * (1 + np.abs(band.upper))
        inside = (values >= band.lower - slack) & (values <= band.upper + slack)
        if not inside.all():
            first = inside.argmin()
            raise BoundViolated(
                f"φ = {values[first]:.8g} is outside its bounds [{band.lower[first]:.8g}, "
                f"{band.upper[first]:.8g}], so the draws would not be exact; check any bounds "
                "that you supplied, or use method smc"
            )
        return values


def tuned_coin(executor: Executor, potential: Potential, duration: float, widths: Vector) -> Coin:
    """With the number of segments that is cheapest on pilot bridges, whose ends have these sds."""
    generator = Stream(0).generator()
    start, jump = generator.standard_normal((2, 256, len(widths)))
    start *= widths
    end = start / 2 + jump * np.minimum(math.sqrt(duration / 2), widths)
    # Segments that are long beside the density's width have rare but enormous bounds.
    fewest = duration * max(0.5 / widths.min() ** 2, 2 * potential.rates.max())
    segments, best = min(math.ceil(fewest), _MAX_SEGMENTS), None
    while segments <= _MAX_SEGMENTS:
        *_, box = draw_layers(start, end, potential.rates, duration, segments, generator)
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


@kernel
def _screen(
    lower: Vector, upper: Vector, floor: float, length: float, waits: Vector
) -> tuple[Mask, bool]:
    """Raise each L to Φ, and reject at the rate L − Φ, given an exponential for each bridge.

    Returns the survivors, and whether any U is below its L.
    """
    crossed = False
    for first in range(0, len(lower), len(waits)):
        lows, highs = lower[first:], upper[first:]
        for i in range(len(waits)):
            lows[i] = max(lows[i], floor)
            waits[i] -= (lows[i] - floor) * length
            crossed |= highs[i] < lows[i]
    return waits >= 0, crossed


@kernel
def _expected_points(
    lower: Vector, upper: Vector, first: int, length: float, heads: Mask
) -> Vector:
    """The running total of (U − L) · length for live bridges, from zero at the row `first`.

    It stops at the end of that segment, or sooner once there are many points.
    """
    alive, lows, highs = heads[first % len(heads) :], lower[first:], upper[first:]
    totals, total = np.zeros(len(alive) + 1), 0.0
    for i in range(len(alive)):
        total += min((highs[i] - lows[i]) * length, 2 * _MAX_POINTS) * alive[i]
        totals[i + 1] = total
        if total > _POINTS_AT_ONCE:
            return totals[: i + 2]
    return totals


@kernel
def _locate(totals: Vector, gaps: Vector, first: int) -> tuple[Indices, Vector]:
    """Exponential gaps give sorted uniform points. Each gets its row and its share of the way."""
    rows, shares = np.empty(len(gaps) - 1, np.int64), np.empty(len(gaps) - 1)
    scale, place, row = totals[-1] / gaps.sum(), 0.0, np.uint32(1)
    for k in range(len(rows)):
        place += gaps[k] * scale
        # Rounding may carry the last point to the very end, where it stays in the last live row.
        while totals[row] <= place and totals[row] < totals[-1]:
            row += np.uint32(1)
        start = totals[row - np.uint32(1)]
        rows[k], shares[k] = first + row - 1, min((place - start) / (totals[row] - start), 1.0)
    return rows, shares


@kernel
def _settle(
    heights: Vector,
    rows: Indices,
    lower: Vector,
    upper: Vector,
    near_lower: Vector,
    near_upper: Vector,
    heads: Mask,
) -> tuple[Indices, Vector, Vector]:
    """Turn uniforms into heights in [L, U], and reject those under a point's own bounds, if given.

    Returns the points where φ must be evaluated, and its bounds at them.
    """
    open_, count, first = np.empty(len(rows) + 1, np.int64), 0, 0
    lows, highs = np.empty(len(rows) + 1), np.empty(len(rows) + 1)
    for k, row in enumerate(rows):
        low, high = lower[row], upper[row]
        heights[k] = low + (high - low) * heights[k]
        if len(near_lower):
            low, high = max(low, near_lower[k]), min(high, near_upper[k])
        while row >= first + len(heads):
            first += len(heads)
        heads[row - first] &= heights[k] >= low
        open_[count], lows[count], highs[count] = k, low, high
        # Bounds that contradict each other are left for the check to find.
        count += (heads[row - first] & (heights[k] < high)) | (low > high)
    return open_[:count], lows[:count], highs[:count]
