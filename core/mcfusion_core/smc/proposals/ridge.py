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
from scipy.special import gammaln

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.piecewise import PiecewiseExponential
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.search.ridge import Ridge
from mcfusion_core.smc.target import Target

# Knots go on until the marginal has fallen this far, in logs.
_DEPTH = 11.0
_MAX_KNOTS_A_SIDE = 40
# A knot that strains the interpolation more than this is taken again, nearer.
_MAX_STRAIN = 4.0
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

    @property
    def _degrees(self) -> float:
        return 10.0 + 4 * len(self.knots[0].centre)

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
        u = generator.standard_normal(rest.shape) * np.exp(stretch)
        u *= np.sqrt(self._degrees / generator.chisquare(self._degrees, (count, 1)))
        for index, knot in enumerate(self.knots):
            own = np.flatnonzero(nearest == index)
            rest[own] += u[own] @ knot.root.T
        return np.insert(rest, self.pivot, pivots, axis=1)

    def log_density(self, z: Matrix) -> Vector:
        values = self._marginal.log_density(pivots := z[:, self.pivot])
        if not (d := z.shape[1] - 1):
            return values
        nearest, centres, stretch = self._given(pivots)
        u, nu = np.delete(z, self.pivot, axis=1) - centres, self._degrees
        for index, knot in enumerate(self.knots):
            own = np.flatnonzero(nearest == index)
            u[own] = solve_triangular(knot.root, u[own].T, lower=True, check_finite=False).T
            values[own] -= knot.log_scales.sum()
        squares = np.square(u * np.exp(-stretch)).sum(1)
        values += gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * math.log(nu * math.pi)
        values -= stretch.sum(1) + (nu + d) / 2 * np.log1p(squares / nu)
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
        strain = (
            _strain(knots[-2], knots[-1], knot) / max(1, 1 + depth / 3) if len(knots) > 1 else 1.0
        )
        step *= float(np.clip(1 / math.sqrt(strain + 1e-9), 0.4, 2.0))
        if strain < _MAX_STRAIN:
            knots.append(knot)
            if depth > _DEPTH:
                break
    return knots


def _strain(first: _Knot, second: _Knot, third: _Knot) -> float:
    """How far the third knot is from what the others predict. At 1, a little is lost."""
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
