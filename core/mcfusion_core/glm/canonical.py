"""Families with a canonical link, whose row loss obeys |ℓ‴|, |ℓ⁗| ≤ ℓ″ and so has an envelope."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.glm.capabilities import ConvexLoss
from mcfusion_core.glm.curvature import Curvature, self_concordant_curvature
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.model.gradients import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Rows times points evaluated at once: small enough to stay in cache.
_BLOCK = 2**15
_ROWS = 2**10


class CanonicalFamily(RowFamily):
    """A row adds y · η − b(η). To inherit from this is to certify that |b‴|, |b⁗| ≤ b″."""

    linear_in_outcome = True

    @abstractmethod
    def cumulant(self, eta: Matrix) -> Matrix:
        """b(η). It may overwrite η."""

    @abstractmethod
    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        """b′(η) and b″(η): the mean and the variance of one outcome."""

    @abstractmethod
    def skew(self, mean: Vector) -> Vector | float:
        """b‴ / b″ where b′ is `mean`."""

    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        linear = y * eta
        return linear - self.cumulant(eta)

    def slopes(self, y: Vector, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        mean, variance = self.moments(eta)
        return y - mean, -variance

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return CanonicalLikelihood(description, self, rows)


@dataclass
class CanonicalLikelihood(ConvexLoss, HasGradient):
    description: Description
    family: CanonicalFamily
    rows: Observations

    @cached_property
    def _score(self) -> Vector:
        return self.rows.response @ self.rows.design

    @np.errstate(over="ignore")
    def log_density(self, points: Matrix) -> Vector:
        values = points @ self._score
        for own, chunk, eta in self._predictors(points):
            values[chunk] -= self.family.cumulant(eta) @ self.rows.weight[own]
        return values

    @np.errstate(over="ignore", invalid="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        gradient = np.tile(self._score, (len(points), 1))
        for own, chunk, eta in self._predictors(points):
            gradient[chunk] -= (
                self.family.moments(eta)[0] * self.rows.weight[own] @ self.rows.design[own]
            )
        return gradient

    @np.errstate(over="ignore", invalid="ignore")
    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = self._score.copy(), np.zeros((len(point), len(point)))
        for own in self.rows.blocks(8 * _ROWS):
            design, weight = self.rows.design[own], self.rows.weight[own]
            mean, variance = self.family.moments(design @ point + self.rows.offset[own])
            gradient -= (weight * mean) @ design
            hessian -= (design.T * (weight * variance)) @ design
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        def derivatives() -> Iterator[tuple[Matrix, Vector, Vector]]:
            for block, z, eta in self.rows.whitened(frame):
                mean, variance = self.family.moments(eta)
                second = block.weight * variance
                yield z, second, second * self.family.skew(mean)

        return self_concordant_curvature(derivatives(), frame.basis.shape[1], radii, with_cubic)

    def _predictors(self, points: Matrix) -> Iterator[tuple[slice, slice, Matrix]]:
        """η of shape (points, rows), a block at a time, so that memory does not grow with both."""
        rows_at_once = max(_ROWS, _BLOCK // max(len(points), 1))
        step = _BLOCK // max(min(rows_at_once, len(self.rows)), 1)
        for own in self.rows.blocks(rows_at_once):
            design, offset = self.rows.design[own].T, self.rows.offset[own]
            for start in range(0, len(points), step):
                chunk = slice(start, start + step)
                eta = points[chunk] @ design
                eta += offset
                yield own, chunk, eta
