"""A proposal with the product's own skew along each axis, as the rare levels of a factor need.

The axes whiten the product at its mode, and are as near to the parameters' own as that allows. The
proposal is independent across them, and follows the product's section along each (cf. Geweke 1989).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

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
        return AxisProposal(frame, [_section(row) for row in heights])

    def tilted(self, slopes: Vector) -> AxisProposal:
        """Times exp(slopes · u)."""
        pairs = zip(self.sections, slopes, strict=True)
        sections = [
            PiecewiseExponential(x.knots, x.heights + slope * x.knots) for x, slope in pairs
        ]
        return AxisProposal(self.frame, sections)

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        return self.frame.to_z(np.array([one.draw(count, generator) for one in self.sections]).T)

    def log_density(self, z: Matrix) -> Vector:
        pairs = zip(self.sections, self.frame.to_u(z).T.copy(), strict=True)
        values: Vector = np.sum([one.log_density(u) for one, u in pairs], axis=0)
        return values - self.frame.log_volume


def _section(heights: Vector) -> PiecewiseExponential:
    middle = len(heights) // 2
    roots = np.sqrt(2 * np.clip(heights[middle] - heights, 0, 1e4))
    # Made to rise strictly from the middle, where the section does not fall all the way.
    left, right = (np.maximum.accumulate(side) for side in (roots[middle::-1], roots[middle:]))
    roots = np.concatenate([-left[:0:-1], right]) + 1e-3 * _OFFSETS
    scores = np.linspace(max(roots[0], -_REACH), min(roots[-1], _REACH), _KNOTS)
    return PiecewiseExponential(PchipInterpolator(roots, _OFFSETS)(scores), -(scores**2) / 2)
