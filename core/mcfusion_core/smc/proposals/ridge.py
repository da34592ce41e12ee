"""A proposal that bends and narrows with the product, as down a funnel or along a curved ridge.

One parameter, the pivot, is drawn from its marginal by Laplace's method at a row of knots (Tierney
and Kadane 1986). The others are drawn given it, from a t that is interpolated between the knots.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.piecewise import PiecewiseExponential
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.search.ridge import Ridge
from mcfusion_core.smc.target import Target

# Knots go on until the marginal has fallen this far, in logs.
_DEPTH = 11.0
_MAX_KNOTS_A_SIDE = 40
# A knot whose interpolation error is above this is placed again, nearer.
_MAX_ERROR = 4.0
# A parameter is tried as the pivot this many first steps to each side, with so many points.
_PROBE, _PROBE_POINTS = 3.0, 50


class _Knot(NamedTuple):
    value: float
    log_mass: float
    centre: Vector
    root: Matrix
    """The lower Cholesky factor of the other parameters' covariance."""

    @property
    def log_scales(self) -> Vector:
        return np.log(np.diag(self.root))


@dataclass(frozen=True)
class RidgeProposal:
    pivot: int
    knots: Sequence[_Knot]

    @staticmethod
    def fit(
        target: Target, mode: Frame, candidates: Sequence[int], generator: np.random.Generator
    ) -> RidgeProposal | None:
        """The pivot is the candidate that leaves the other parameters nearest to normal."""
        pivot = candidates[0]
        if len(candidates) > 1:
            normals = generator.standard_normal((_PROBE_POINTS, len(mode.origin) - 1))
            pivot = min(candidates, key=lambda column: _misfit(target, mode, column, normals))
        left, right = (_side(Ridge(target, mode, pivot), sign) for sign in (-1, 1))
        if min(len(left), len(right)) < 2:
            return None
        knots = [*left[:0:-1], *right]
        falls = knots[0].log_mass < knots[1].log_mass and knots[-1].log_mass < knots[-2].log_mass
        return RidgeProposal(pivot, knots) if falls else None

    @cached_property
    def _residual(self) -> Mixture:
        """Of the other parameters given the pivot, once they are whitened."""
        d = len(self.knots[0].centre)
        return Mixture.standard(d, 10.0 + 4 * d)

    @cached_property
    def _marginal(self) -> PiecewiseExponential:
        return PiecewiseExponential(*np.array([(x.value, x.log_mass) for x in self.knots]).T)

    def _given(self, pivots: Vector) -> tuple[Indices, Matrix, Matrix]:
        """The nearest knot, the centre, and the log of the factor on each column of its root."""
        values = np.array([knot.value for knot in self.knots])
        place = np.interp(pivots, values, np.arange(len(values)))
        low = np.minimum(place.astype(np.int64), len(values) - 2)
        share, nearest = (place - low)[:, None], np.round(place).astype(np.int64)
        centres = np.array([knot.centre for knot in self.knots])
        scales = np.array([knot.log_scales for knot in self.knots])
        stretch = (1 - share) * scales[low] + share * scales[low + 1] - scales[nearest]
        return nearest, centres[low] + share * (centres[low + 1] - centres[low]), stretch

    def draw(self, count: int, generator: np.random.Generator) -> Matrix:
        pivots = self._marginal.draw(count, generator)
        nearest, rest, stretch = self._given(pivots)
        u = self._residual.draw(count, generator) * np.exp(stretch)
        for index, knot in enumerate(self.knots):
            rows = np.flatnonzero(nearest == index)
            rest[rows] += u[rows] @ knot.root.T
        return np.insert(rest, self.pivot, pivots, axis=1)

    def log_density(self, z: Matrix) -> Vector:
        values = self._marginal.log_density(pivots := z[:, self.pivot])
        if z.shape[1] == 1:
            return values
        nearest, centres, stretch = self._given(pivots)
        u = np.delete(z, self.pivot, axis=1) - centres
        for index, knot in enumerate(self.knots):
            rows = np.flatnonzero(nearest == index)
            u[rows] = solve_triangular(knot.root, u[rows].T, lower=True, check_finite=False).T
            values[rows] -= knot.log_scales.sum()
        values += self._residual.log_density(u * np.exp(-stretch)) - stretch.sum(1)
        return values


def _knot(ridge: Ridge, value: float) -> _Knot | None:
    if (mode := ridge.at(value)) is None or mode.flat:
        return None
    # By QR, since the covariance itself may have lost its narrow directions to rounding.
    root = np.linalg.qr(mode.frame.basis.T).R.T if len(mode.frame.origin) else np.eye(0)
    return _Knot(value, mode.log_mass, mode.frame.origin, root * np.sign(np.diag(root)))


def _side(ridge: Ridge, sign: int) -> list[_Knot]:
    """Knots from the mode outwards, as far apart as interpolating between them allows."""
    value = float(ridge.start.origin[ridge.column])
    step = _first_step(ridge.target, ridge.start, ridge.column)
    knots = [first] if (first := _knot(ridge, value)) else []
    for _ in range(_MAX_KNOTS_A_SIDE if knots else 0):
        value = knots[-1].value + sign * step
        if value == knots[-1].value or (knot := _knot(ridge, value)) is None:
            break
        depth = max(one.log_mass for one in knots) - knot.log_mass
        # Where there is little mass, a rough fit costs little.
        error = 1.0
        if len(knots) > 1:
            error = _interpolation_error(knots[-2], knots[-1], knot) / max(1, 1 + depth / 3)
        step *= float(np.clip(1 / math.sqrt(error + 1e-9), 0.4, 2.0))
        if error < _MAX_ERROR:
            knots.append(knot)
            if depth > _DEPTH:
                break
    return knots


def _interpolation_error(first: _Knot, second: _Knot, third: _Knot) -> float:
    """The error of predicting the third knot from the others, in units that are tolerable."""
    ratio = (third.value - second.value) / (second.value - first.value)
    bend = third.log_mass - second.log_mass - ratio * (second.log_mass - first.log_mass)
    if not len(third.centre):
        return abs(bend) / 0.3
    miss = third.centre - second.centre - ratio * (second.centre - first.centre)
    turn = np.linalg.solve(second.root, third.root * np.exp(second.log_scales - third.log_scales))
    stretch = third.log_scales - second.log_scales - ratio * (second.log_scales - first.log_scales)
    return max(
        abs(bend) / 0.6,
        float(np.linalg.norm(np.linalg.solve(third.root, miss))) / 1.5,
        float(np.linalg.norm(stretch)) / 0.8,
        float(np.linalg.norm(turn - np.eye(len(turn)))) ** 2 / 0.5,
    )


def _misfit(target: Target, mode: Frame, column: int, normals: Matrix) -> float:
    """How far from normal the other parameters are, given this one at a few values."""
    value, step = mode.origin[column], _PROBE * _first_step(target, mode, column)
    total = 0.0
    for side in (-1, 1):
        if (knot := _knot(Ridge(target, mode, column), value + side * step)) is None:
            return math.inf
        z = np.insert(knot.centre + normals @ knot.root.T, column, knot.value, axis=1)
        log_weights = target.log_density(z) + (normals**2).sum(1) / 2
        total += float(np.ptp(np.quantile(log_weights.clip(-1e300), [0.1, 0.9])))
    return total


def _first_step(target: Target, mode: Frame, column: int) -> float:
    sd = float(np.linalg.norm(mode.basis[column]))
    return min(sd, 1.0) / 2 if target.bounded[column] else sd / 2
