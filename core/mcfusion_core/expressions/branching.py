"""The two steps of branch and bound: enclosing a log density on boxes, and splitting them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.expressions.density import Jet
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame

_PIECES = 4
# A round of this many boxes costs little more than a round of one.
_FEW_BOXES = 256


class Enclosable(Protocol):
    """A log density whose derivatives can be bounded. `Density` is one."""

    @property
    def space(self) -> Space: ...
    def at(self, z: Matrix) -> Jet[Matrix]: ...
    def over(self, box: Interval) -> Jet[Interval]: ...
    def near(self, box: Interval) -> Jet[Interval]: ...


@dataclass(frozen=True)
class Enclosure:
    """Ranges on boxes in a frame's coordinates u. Use it with NumPy's warnings silenced.

    Each is the plain interval value cut down by a Taylor expansion about the box's middle. The
    first is the better on wide boxes, and the second on narrow ones or under strong correlation.
    """

    source: Enclosable
    frame: Frame
    box: Interval

    @cached_property
    def middle(self) -> Matrix:
        return (self.box.lower + self.box.upper) / 2

    @cached_property
    def _offset(self) -> Interval:
        return self.box - self.middle

    @cached_property
    def _plain(self) -> Jet[Interval]:
        return self.source.over(self.box @ self.frame.basis.T + self.frame.origin)

    @cached_property
    def at_middle(self) -> tuple[Interval, Interval]:
        """The value and the gradient."""
        point = Interval(self.middle, self.middle) @ self.frame.basis.T + self.frame.origin
        jet = self.source.near(point)
        return jet.value, jet.gradient @ self.frame.basis

    @cached_property
    def hessian(self) -> Interval:
        half = self._plain.hessian @ self.frame.basis
        return Interval(half.lower.mT, half.upper.mT) @ self.frame.basis

    @property
    def curvatures(self) -> Interval:
        """The Hessian's diagonal."""
        axes = np.arange(len(self.frame.origin))
        return self.hessian[:, axes, axes]

    @cached_property
    def gradient(self) -> Interval:
        return self.gradient_plus(np.zeros_like(self.frame.origin))

    def gradient_plus(self, rates: Vector) -> Interval:
        """∇A + rates · u, bounded as a whole since the two may all but cancel."""
        change = ((self.hessian + np.diag(rates)) * self._offset[:, None, :]).sum(2)
        plain = self._plain.gradient @ self.frame.basis + self.box * rates
        return plain & (self.at_middle[1] + self.middle * rates + change)

    @cached_property
    def value(self) -> Interval:
        (middle, slope), offset = self.at_middle, self._offset
        d = len(self.frame.origin)
        second = slope * offset + self.curvatures * offset**2 * 0.5
        if d > 1:
            second += offset * (self.hessian * np.tri(d, k=-1) * offset[:, None, :]).sum(2)
        change = second.sum(1) & (self.gradient * offset).sum(1)
        return self._plain.value & (middle + change)

    def widest(self, by_effect: bool) -> Matrix:
        """How much each side of each box deserves a cut."""
        sides = self.box.upper - self.box.lower
        if not by_effect:
            return sides
        effect = self.gradient.magnitude * sides
        return np.where(np.isfinite(effect).all(1, keepdims=True), effect, sides)


def first_boxes(radius: float, d: int) -> Interval:
    """They tile a cube."""
    cube = Interval(np.full((1, d), -radius), np.full((1, d), radius))
    return split(cube, cube.upper) if d == 1 else cube


def split(box: Interval, scores: Matrix) -> Interval:
    """Cut each box across its best side: evenly near the origin, and geometrically far out."""
    rows, side = np.arange(len(scores)), scores.argmax(1)
    pieces = max(_PIECES, _FEW_BOXES // max(len(rows), 1)) if scores.shape[1] == 1 else _PIECES
    start, stop = box.lower[rows, side], box.upper[rows, side]
    cuts = np.sinh(np.linspace(np.arcsinh(start), np.arcsinh(stop), pieces + 1)).clip(start, stop)
    cuts[0], cuts[-1] = start, stop
    lower, upper = (np.tile(ends, (pieces, 1, 1)) for ends in (box.lower, box.upper))
    lower[:, rows, side], upper[:, rows, side] = cuts[:-1], cuts[1:]
    return Interval(np.concatenate(lower), np.concatenate(upper))


def widest_radius(d: int) -> float:
    """How far the search goes, in widths of the peak. Each octave costs more boxes as d grows."""
    return {1: 1e30, 2: 1e15}.get(d, 1e7)


def box_budget(steps: int, d: int, seconds: float) -> tuple[int, int]:
    """How many boxes a search may bound, and what each round costs besides its own, in boxes.

    It is a few seconds' worth at most, and no more than the nominal `seconds`.
    """
    most = min(400_000, int(2e8 / (steps + 4 * d**3)))
    if math.isinf(seconds):
        return most, 0
    box = Work(values=130 * (d * d + d**3 / 4), interval_steps=steps).seconds
    return min(most, int(seconds / box)), int(Work(calls=steps).seconds / box)


def round_size(d: int) -> int:
    """How many boxes are cut at once."""
    return max(32, min(4096, 2**18 // d**3))
