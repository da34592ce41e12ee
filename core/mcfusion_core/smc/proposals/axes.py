"""A proposal with the product's own skew along each axis, as the rare levels of a factor need.

The axes whiten the product at its mode, and are as near to the parameters' own as that allows. The
proposal is independent across them, and follows the product's section along each (cf. Geweke 1989).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import PchipInterpolator

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.piecewise import PiecewiseExponential
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.target import Target

# In standard deviations.
_OFFSETS: Vector = np.array([-16.0, -6.0, -2.5, -1.0, 0.0, 1.0, 2.5, 6.0, 16.0])
EVALUATIONS_AN_AXIS = len(_OFFSETS)
# Knots are evenly spaced in the signed root of twice the fall, which is a normal's own z-score.
_REACH, _KNOTS = 3.5, 29
# An interval is halved if the score's slope over it is this many times that over its neighbour.
_BEND, _MAX_REFINEMENTS = 1.6, 6


@dataclass(frozen=True)
class AxisProposal:
    frame: Frame
    sections: Sequence[PiecewiseExponential]

    @staticmethod
    def fit(target: Target, mode: Frame) -> AxisProposal:
        units = 1 / np.linalg.norm(mode.inverse, axis=0)
        _, sizes, turn = np.linalg.svd(mode.inverse * units)
        frame = Frame(mode.origin, units[:, None] * (turn.T / sizes) @ turn)
        heights = target.log_density(frame.origin + _OFFSETS[:, None] * frame.basis.T[:, None])
        peak = heights[0, len(_OFFSETS) // 2]
        traces = [_Trace(_OFFSETS, peak - row) for row in heights]
        # A steep fall, as for a level with no events, may lie anywhere between two offsets.
        for _ in range(_MAX_REFINEMENTS):
            wanted = [one.gaps() for one in traces]
            axes = np.repeat(np.arange(len(traces)), list(map(len, wanted)))
            if not len(axes):
                break
            steps = np.concatenate(wanted)[:, None] * frame.basis.T[axes]
            falls = peak - target.log_density(frame.origin + steps)
            traces = [one.plus(wanted[k], falls[axes == k]) for k, one in enumerate(traces)]
        return AxisProposal(frame, [one.section() for one in traces])

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.frame.to_z(np.array([one.draw(count, generator) for one in self.sections]).T)

    def log_density(self, z: Matrix) -> Vector:
        pairs = zip(self.sections, self.frame.to_u(z).T.copy(), strict=True)
        values: Vector = np.sum([one.log_density(u) for one, u in pairs], axis=0)
        return values - self.frame.log_volume


@dataclass(frozen=True)
class _Trace:
    """How far the log density has fallen from the mode, at increasing offsets along one axis."""

    offsets: Vector
    falls: Vector

    def plus(self, offsets: Vector, falls: Vector) -> _Trace:
        order = np.argsort(both := np.append(self.offsets, offsets))
        return _Trace(both[order], np.append(self.falls, falls)[order])

    @cached_property
    def scores(self) -> Vector:
        middle, roots = self.offsets.searchsorted(0), np.sqrt(2 * np.clip(self.falls, 0, 1e4))
        # Made to rise strictly from the middle, where the section does not fall all the way.
        left, right = (np.maximum.accumulate(side) for side in (roots[middle::-1], roots[middle:]))
        scores: Vector = np.concatenate([-left[:0:-1], right]) + 1e-3 * self.offsets
        return scores

    def gaps(self) -> Vector:
        """The middles of the intervals within reach that interpolation would get wrong."""
        low, high = self.scores[:-1], self.scores[1:]
        bends = np.abs(np.diff(np.log((high - low) / np.diff(self.offsets)))) > math.log(_BEND)
        bent = np.append(bends, False) | np.append(False, bends)
        chosen = bent & (high > -_REACH) & (low < _REACH) & (high - low > 0.3)
        return np.asarray((self.offsets[:-1] + self.offsets[1:])[chosen] / 2)

    def section(self) -> PiecewiseExponential:
        even = np.linspace(max(self.scores[0], -_REACH), min(self.scores[-1], _REACH), _KNOTS)
        knots = PchipInterpolator(self.scores, self.offsets)(even)
        return PiecewiseExponential(knots, -(even**2) / 2)
