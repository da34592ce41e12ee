"""Families whose log likelihood is a sum over rows, each of which has one linear predictor."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from mcfusion_core.glm.design_matrix import gram
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.observations import Observations
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.gradients import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion

# Points and rows evaluated at once: small enough to stay in cache.
_POINTS = 2**6
_ROWS = 2**10
# Of central differences: relative for a scale, and absolute for any other extra parameter.
_STEP = 1e-5


class CompiledLoss(IntEnum):
    """The row losses that the compiled integrals over groups know. Their caches hold the values."""

    POISSON = 0
    LOGISTIC = 1
    NEGATIVE_BINOMIAL = 2
    """Its dispersion follows the coefficients."""


class ScaleSlopes(NamedTuple):
    """Derivatives of each row's whole log likelihood in t, the log of the scale, and in η and t."""

    t: Vector
    eta_t: Vector
    t_t: Vector


class RowFamily(Family):
    """Below, `y` has the shape (n,), `eta` (points, n) and `extras` (points, k).

    `extras` are the parameters that follow the coefficients.
    """

    group_integral = "quadrature"
    compiled_loss: ClassVar[CompiledLoss | None] = None
    """The loss of `compiled_rows`. Without one, groups are integrated in NumPy, which is slower."""

    @abstractmethod
    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        """Each row's terms that depend on η, of η's shape. η may be overwritten."""

    def normaliser(self, y: Vector, extras: Matrix) -> Matrix:
        """Each row's terms that depend on the extras but not on η. It broadcasts to η's shape."""
        return np.zeros((len(extras), 1))

    @abstractmethod
    def slopes(self, y: Vector, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        """The first and second derivatives of `log_likelihood` in η, of η's shape."""

    def scale_slopes(self, y: Vector, eta: Vector, scale: float) -> ScaleSlopes:
        """At one point. A family with a scale must give them."""
        raise NotImplementedError

    def outcomes(self, rows: Observations) -> Vector:
        """The `y` of merged rows."""
        return rows.response / rows.weight if self.linear_in_outcome else rows.response

    def compiled_rows(self, rows: Observations) -> tuple[Observations, Indices]:
        """Rows of `compiled_loss` with the same `log_likelihood`, and the row that each comes from.

        They keep their order, and a response is a total.
        """
        totals = rows.response if self.linear_in_outcome else rows.weight * rows.response
        return replace(rows, response=totals), np.arange(len(rows))

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return RowLikelihood(description, self, rows)


@dataclass
class RowLikelihood(Differentiable, HasGradient):
    """Visits every row at every point, and certifies no bound."""

    description: Description
    family: RowFamily
    rows: Observations

    @cached_property
    def _y(self) -> Vector:
        return self.family.outcomes(self.rows)

    @cached_property
    def _distinct_outcomes(self) -> tuple[Vector, Vector]:
        outcomes, which = np.unique(self._y, return_inverse=True)
        return outcomes, np.bincount(which, self.rows.weight).astype(float)

    def normaliser(self, extras: Matrix) -> Vector:
        """The sum of the family's over all rows: shape (points, k) to (points,)."""
        outcomes, weight = self._distinct_outcomes
        terms = self.family.normaliser(outcomes, extras)
        total: Vector = terms[:, 0] * weight.sum() if terms.shape[1] == 1 else terms @ weight
        return total

    @np.errstate(all="ignore")
    def log_density(self, points: Matrix) -> Vector:
        rows, p, values = self.rows, self.rows.design.shape[1], np.zeros(len(points))
        if not len(rows):
            return values
        for chunk in self._chunks(len(points)):
            beta, extras = points[chunk, :p], points[chunk, p:]
            values[chunk] = self.normaliser(extras)
            for own in rows.blocks(_ROWS):
                eta = beta @ rows.take(own).design.T
                eta += rows.offset[own]
                terms = self.family.log_likelihood(self._y[own], eta, extras)
                values[chunk] += terms @ rows.weight[own]
        # The map from the whole line reaches the ends of a scale's range by under- and overflow.
        scales = points[:, points.shape[1] - len(self.family.scales) :]
        return np.where(((scales < 1e-300) | np.isinf(scales)).any(1), -np.inf, values)

    @np.errstate(all="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        """The few extra parameters go by differences, so that a family need say no more."""
        rows, p, gradient = self.rows, self.rows.design.shape[1], np.zeros_like(points)
        for chunk in self._chunks(len(points)):
            for own in rows.blocks(_ROWS):
                eta = points[chunk, :p] @ rows.design[own].T + rows.offset[own]
                first = self.family.slopes(self._y[own], eta, points[chunk, p:])[0]
                gradient[chunk, :p] += first * rows.weight[own] @ rows.design[own]
        d = points.shape[1]
        for column in range(p, d):
            steps = _STEP * (points[:, column] if column >= d - len(self.family.scales) else 1.0)
            offsets = np.outer(steps, np.eye(d)[column])
            rise = self.log_density(points + offsets) - self.log_density(points - offsets)
            gradient[:, column] = rise / (2 * steps)
        return gradient

    def _chunks(self, points: int) -> list[slice]:
        """Longer for a small shard, where Python's own time would count for most."""
        step = _POINTS * max(1, _ROWS // max(len(self.rows), 1))
        return [slice(start, start + step) for start in range(0, points, step)]

    def expand(self, point: Vector) -> Expansion:
        rows, p = self.rows, self.rows.design.shape[1]
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for own in rows.blocks(8 * _ROWS):
            design, weight, y = rows.design[own], rows.weight[own], self._y[own]
            eta = design @ point[:p] + rows.offset[own]
            (first,), (second,) = self.family.slopes(y, eta[None], point[None, p:])
            gradient[:p] += (weight * first) @ design
            hessian[:p, :p] += gram(design, weight * second)
            if self.family.scales:
                slopes = self.family.scale_slopes(y, eta, scale := float(point[p]))
                gradient[p] += weight @ slopes.t / scale
                hessian[p, :p] += (weight * slopes.eta_t) @ design / scale
                hessian[p, p] += weight @ (slopes.t_t - slopes.t) / scale**2
        hessian[:p, p:] = hessian[p:, :p].T
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)
