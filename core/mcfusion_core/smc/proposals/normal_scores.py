"""Coordinates v in which an axis proposal is close to a standard normal.

For a level with no events, the density falls steeply on one side and slowly on the other, which
forces short leapfrog steps. In v the steep side is stretched (cf. Parno and Marzouk 2018). Any
invertible map gives the same answer, since the density carries its Jacobian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import exprel, ndtr

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.smc.proposals.axes import AxisProposal
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.target import Target

_REACH, _SPACING = 3.0, 0.5
_KNOTS = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
# Piece 0 runs leftwards from the first knot, and piece k rightwards from knot k − 1.
_ANCHORS = np.append(_KNOTS[0], _KNOTS)


class _Image(NamedTuple):
    z: Matrix
    log_slopes: Matrix
    """Of each axis's u in its own v."""
    bends: Matrix
    """The derivatives of `log_slopes`."""


class NormalScores:
    """The product as a density in v. An axis's log slope is linear between knots, then flat."""

    def __init__(self, target: Target, start: Start, axes: AxisProposal) -> None:
        self._target, self._modes, self._frame = target, start.modes, axes.frame
        quantiles = np.array([one.quantiles(ndtr(_KNOTS)) for one in axes.sections])
        heights = [one.log_density(u) for one, u in zip(axes.sections, quantiles, strict=True)]
        log_slopes = -(_KNOTS**2 + np.log(2 * np.pi)) / 2 - np.array(heights)
        bends = np.diff(log_slopes) / _SPACING
        rises = np.exp(log_slopes[:, :-1]) * _SPACING * exprel(bends * _SPACING)
        u = np.pad(rises.cumsum(1), ((0, 0), (1, 0)))
        u += (quantiles - u)[:, [len(_KNOTS) // 2]]
        self._u, self._log_slopes = (np.pad(x, ((0, 0), (1, 0)), "edge") for x in (u, log_slopes))
        bends = np.pad(bends, ((0, 0), (1, 1)))
        self._bends = np.where(bends == 0, 1e-200, bends)
        self._scales = np.exp(self._log_slopes) / self._bends

    def to_z(self, v: Matrix) -> Matrix:
        return self._image(v).z

    def log_density(self, v: Matrix) -> Vector:
        image = self._image(v)
        return self._target.log_density(image.z) + self._log_jacobian(image)

    def checked_log_density(self, v: Matrix, modes: Mixture) -> tuple[Vector, int]:
        """Distances are measured from the product's own modes, and not from `modes`."""
        image = self._image(v)
        values, undefined = self._target.checked_log_density(image.z, self._modes)
        return values + self._log_jacobian(image), undefined

    def gradient(self, v: Matrix) -> Matrix:
        z, log_slopes, bends = self._image(v)
        gradient: Matrix = self._target.gradient(z) @ self._frame.basis * np.exp(log_slopes) + bends
        return gradient

    def _log_jacobian(self, image: _Image) -> Vector:
        total: Vector = image.log_slopes.sum(1) + self._frame.log_volume
        return total

    def _image(self, v: Matrix) -> _Image:
        piece = np.fmin(np.fmax((v + _REACH) / _SPACING + 1, 0), len(_KNOTS)).astype(np.intp)
        cell = piece + np.arange(v.shape[1]) * len(_ANCHORS)
        bends = self._bends.take(cell)
        rise = bends * (v - _ANCHORS.take(piece))
        u = self._u.take(cell) + self._scales.take(cell) * np.expm1(rise)
        return _Image(self._frame.to_z(u), self._log_slopes.take(cell) + rise, bends)
