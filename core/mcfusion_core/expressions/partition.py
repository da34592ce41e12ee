"""A piecewise-constant envelope of a density, certified by branch and bound.

This is the Moore rejection sampler (Sainudiin and York). It searches the whole of a huge region,
so it finds every mode, and it proves on the way that the density can be normalised.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.errors import Improper, SearchFailed
from mcfusion_core.expressions.branching import (
    Enclosure,
    box_budget,
    first_boxes,
    round_size,
    split,
    widest_radius,
)
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.peak import peak_frame, undefined_at
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.intervals import Interval

# The region's outer half may hold at most this share of the mass.
RIM_SHARE = 1e-9
# Beyond this share, the tail is taken to have no finite mass.
_IMPROPER_SHARE = 1e-3
_SMALLEST_RADIUS = 30.0
_ROUNDS = 300
# The budget is spent in parts, and the region shrinks after each to what has been bounded.
_BUDGET_PARTS = (2, 4, 4)


class _Cells(NamedTuple):
    """Boxes, the log density's range on each, and how much each side deserves a cut."""

    lower: Matrix
    upper: Matrix
    low: Vector
    high: Vector
    scores: Matrix

    def where(self, mask: Mask) -> _Cells:
        return _Cells(*(column[mask] for column in self))


class Partition:
    """`boxes` tile a cube in the coordinates of `frame`.

    Masses are relative to a unit cube at the highest level that is certain.
    """

    least: Vector
    most: Vector
    distance: Interval

    @np.errstate(all="ignore")
    def __init__(self, density: Density, seconds: float) -> None:
        """`seconds` limits the search, in nominal time. A short one may give a looser envelope."""
        d = density.space.dimension
        # SymPy differentiates each step for each entry of the Hessian.
        if Work(calls=1.7 * len(density.program(0)) * d * d).seconds > seconds:
            raise SearchFailed("is too long an expression to bound in the time that planning has")
        self.density, self.frame, self.radius = density, peak_frame(density), widest_radius(d)
        self.waste = {1: 0.01, 2: 0.25}.get(d, 2.0 ** (d - 3))
        self.peak = density.log_density(self.frame.origin[None])[0]
        self.furthest_high = 0.0
        corners, values = np.empty((0, d)), np.empty(0)
        self.boxes = _Cells(corners, corners, values, values, corners)
        self._add(first_boxes(self.radius, d), by_effect=False)
        budget, a_round = box_budget(len(density.program(2)), d, seconds)
        for part in _BUDGET_PARTS:
            if self._refine(budget // part, a_round):
                break
            unbounded = self.distance.lower[self.most > 1e3 * (self.least.sum() or 1)]
            if len(unbounded) and unbounded.max(1).min() > 2 * _SMALLEST_RADIUS:
                self._shrink_to_avoid(unbounded)
        self._check()
        self.boxes = self.boxes.where(self.most > 0)

    def _refine(self, budget: int, a_round: int) -> bool:
        """Cut the boxes whose bounds are loosest. True if the envelope became tight."""
        for turn in range(_ROUNDS):
            total, gaps = self.least.sum(), self.most - self.least
            if self._rim_share() <= RIM_SHARE / 100:
                gaps = np.where(self._at_rim, self.most * self.waste / RIM_SHARE, gaps)
            if gaps.sum() <= self.waste * total:
                return True
            if budget <= 0:
                break
            # Of boxes with no useful bound the nearest go first, so that the region grows outwards.
            order = np.lexsort((self.distance.lower.max(1), -np.minimum(gaps, 1e3 * (total or 1))))
            size = round_size(len(self.frame.origin))
            worst = order[: min(size, 32 + budget // 4) if a_round else size]
            share = min(self.waste * (total or 1) / len(gaps), gaps[worst[0]] / 2)
            chosen = np.zeros(len(gaps), dtype=bool)
            chosen[worst[gaps[worst] > share]] = True
            cut, self.boxes = self.boxes.where(chosen), self.boxes.where(~chosen)
            fresh = split(Interval(cut.lower, cut.upper), cut.scores)
            self._add(fresh, by_effect=turn % 3 < 2)
            budget -= len(fresh.lower) + a_round
        return False

    def _add(self, box: Interval, by_effect: bool) -> None:
        enclosure = Enclosure(self.density, self.frame, box)
        value, middle = enclosure.value, enclosure.at_middle[0]
        fresh = box.lower, box.upper, value.lower, value.upper, enclosure.widest(by_effect)
        self.boxes = _Cells(*map(np.concatenate, zip(self.boxes, fresh, strict=True)))
        self.peak = max(self.peak, middle.lower.max())
        high = middle.lower > self.peak - 10
        self.furthest_high = np.abs(enclosure.middle[high]).max(initial=self.furthest_high)
        self._weigh()
        # No cut can help where overflow or cancellation spoils even a single point.
        spoilt = (middle.upper > self.peak - 100) & (middle.upper - middle.lower > 1)
        if self._rim_share() > _IMPROPER_SHARE and self.radius == widest_radius(box.lower.shape[1]):
            raise Improper(f"cannot be normalised, for its tail in {self._heaviest()} is too heavy")
        if spoilt.any():
            points = enclosure.middle[spoilt]
            nearest = self.frame.to_z(points[[np.abs(points).max(1).argmin()]])
            if self.density.outside_domain(nearest):
                raise undefined_at(self.density, nearest)
            self._shrink_to_avoid(points)

    def _shrink_to_avoid(self, points: Matrix) -> None:
        """Never past mass that is known to be there."""
        distances = np.abs(points).max(1)
        radius, boxes = 0.8 * distances.min(), self.boxes
        outside = self.distance.lower.max(1) >= radius
        lost = self.least[outside].sum()
        if (
            radius < max(_SMALLEST_RADIUS, self.furthest_high)
            or lost > RIM_SHARE * self.most[~outside].sum()
        ):
            where = self.density.space.show(self.frame.to_z(points[[distances.argmin()]]))
            raise SearchFailed(f"could not be bounded from above near {where}")
        self.radius = min(self.radius, radius)
        lower, upper = (ends.clip(-self.radius, self.radius) for ends in (boxes.lower, boxes.upper))
        self.boxes = boxes._replace(lower=lower, upper=upper).where((upper - lower).min(1) > 0)
        self._weigh()

    def _weigh(self) -> None:
        boxes = self.boxes
        log_volume = np.log(boxes.upper - boxes.lower).sum(1) - self.peak
        self.least, self.most = np.exp(log_volume + boxes.low), np.exp(log_volume + boxes.high)
        self.most[log_volume == -math.inf] = 0.0
        self.distance = abs(Interval(boxes.lower, boxes.upper))
        self._in_rim = self.distance.lower.max(1) > self.radius / 2
        self._at_rim = self.distance.upper.max(1) > self.radius / 2

    def _rim_share(self) -> float:
        """What the outer half of the region certainly holds, beside the inner."""
        inner = self.most[~self._in_rim].sum()
        return float(self.least[self._in_rim].sum() / (inner + np.finfo(float).tiny))

    def _heaviest(self) -> str:
        heaviest = np.where(self._in_rim, self.most, 0).argmax()
        side = self.frame.basis[:, self.distance.lower[heaviest].argmax()]
        widths = np.linalg.norm(self.frame.basis, axis=1)
        return self.density.space.names[int(np.abs(side / widths).argmax())]

    def _check(self) -> None:
        boxes, total = self.boxes, self.least.sum()
        if not self.most[self._at_rim].sum() <= RIM_SHARE * total:
            raise SearchFailed(
                f"could not be bounded far enough into its tail in {self._heaviest()}"
            )
        if not 0 < self.most.sum() < 1e6 * total:
            worst = (boxes.lower + boxes.upper)[[self.most.argmax()]] / 2
            where = self.density.space.show(self.frame.to_z(worst))
            raise SearchFailed(f"could not be bounded from above near {where}")
