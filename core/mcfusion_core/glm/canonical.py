"""Families with a canonical link, whose row loss obeys |ℓ‴|, |ℓ⁗| ≤ ℓ″ and so has an envelope."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcfusion_core.glm.bounds.capabilities import HasLevels, SinglesOutRows
from mcfusion_core.glm.bounds.curvature import (
    Curvature,
    PooledGrams,
    lengths,
    self_concordant_curvature,
)
from mcfusion_core.glm.bounds.level_sums import LevelGrid, LevelSums, level_sums
from mcfusion_core.glm.design_matrix import for_gram, gram
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.model.capabilities import HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Rows times points evaluated at once: small enough to stay in cache.
_BLOCK, _POINTS = 2**16, 2**6
_ROWS = 2**13


class CanonicalFamily(RowFamily):
    """A row adds y · η − b(η).

    To inherit from this is to certify that |b‴|, |b⁗| ≤ b″, and that b″ is log-concave.
    """

    has_convex_loss = True
    linear_in_outcome = True
    row_cost = 0.25

    @abstractmethod
    def cumulant(self, eta: Matrix) -> Matrix:
        """b(η). It may overwrite η."""

    def total_cumulant(self, eta: Matrix, weight: Vector) -> Vector:
        """Σ weightᵢ b(ηᵢ), given η of shape (rows, points). It may overwrite η."""
        return weight @ self.cumulant(eta)

    @abstractmethod
    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        """b′(η) and b″(η): the mean and the variance of one outcome."""

    def means(self, eta: Matrix) -> Matrix:
        """b′(η) alone, for a sum. It may overwrite η."""
        return self.moments(eta)[0]

    @abstractmethod
    def skew(self, mean: Vector) -> Vector | float:
        """b‴ / b″ where b′ is `mean`."""

    def log_likelihood(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        linear = y.values * eta
        return linear - self.cumulant(eta)

    def slopes(self, y: Numbers, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        mean, variance = self.moments(eta)
        return y.values - mean, -variance

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return CanonicalLikelihood(description, self, rows)


@dataclass
class CanonicalLikelihood(SinglesOutRows, HasLevels, HasGradient):
    description: Description
    family: CanonicalFamily
    rows: Observations

    def __post_init__(self) -> None:
        self.description = self.description.lacking(float(self.rows.totals @ self.rows.offset))

    @cached_property
    def _score(self) -> Vector:
        return self.rows.totals @ self.rows.design

    @np.errstate(over="ignore")
    def log_density(self, points: Matrix) -> Vector:
        values = points @ self._score
        for span, chunk, eta in self._predictors(points):
            values[chunk] -= self.family.total_cumulant(eta, self.rows.weight[span])
        return values

    @np.errstate(over="ignore", invalid="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        gradient = np.tile(self._score, (len(points), 1))
        for span, chunk, eta in self._predictors(points):
            means = self.family.means(eta)
            means *= self.rows.weight[span, None]
            gradient[chunk] -= (self.rows.take(span).design.T @ means).T
        return gradient

    @np.errstate(over="ignore", invalid="ignore")
    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = self._score.copy(), np.zeros((len(point), len(point)))
        value = float(point @ self._score)
        for block in map(self.rows.take, self.rows.blocks(_ROWS)):
            design = for_gram(block.design)
            mean, variance = self.family.moments(eta := design @ point + block.offset)
            value -= float(block.weight @ self.family.cumulant(eta))
            gradient -= (block.weight * mean) @ design
            hessian -= gram(design, block.weight * variance)
        return Expansion(value, gradient, hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        def derivatives() -> Iterator[tuple[Matrix, Vector, Vector]]:
            for block, z, eta in self.rows.whitened(frame):
                mean, variance = self.family.moments(eta)
                second = block.weight * variance
                yield z, second, second * self.family.skew(mean)

        bounds = self_concordant_curvature(derivatives(), frame.basis.shape[1], radii, with_cubic)
        return bounds._replace(nanoseconds=self.description.work.nanoseconds)

    def high_leverage(self, frame: Frame, radii: Vector, cutoff: float) -> tuple[Indices, Cube]:
        others, high = PooledGrams(frame.basis.shape[1], radii), [np.empty(0, bool)]
        for block, z, eta in self.rows.whitened(frame):
            second = block.weight * self.family.moments(eta)[1]
            high.append(second * lengths(z) ** 4 > cutoff)
            others.add(z[~high[-1]], second[~high[-1]])
        return np.flatnonzero(np.concatenate(high)), others.remainder(4)

    @np.errstate(over="ignore", invalid="ignore")
    def taylor_remainder(self, frame: Frame, rows: Indices, u: Matrix) -> Vector:
        total = np.zeros(len(u))
        for block, z, eta in self.rows.take(rows).whitened(frame):
            weight, (mean, variance) = block.weight, self.family.moments(eta)
            second, third = weight * variance / 2, weight * variance * self.family.skew(mean) / 6
            total -= weight @ self.family.cumulant(eta.copy()) + u @ (weight * mean @ z)
            shifts = replace(self, rows=replace(block, design=z, offset=np.zeros(len(z))))
            for span, chunk, shift in shifts._predictors(u):
                power = shift * shift
                total[chunk] -= second[span] @ power
                power *= shift
                total[chunk] -= third[span] @ power
                shift += eta[span, None]
                total[chunk] += self.family.total_cumulant(shift, weight[span])
        return total

    def overlaps(self) -> Matrix:
        total = np.zeros((len(self._score),) * 2)
        for block in self.rows.dense_blocks():
            filled = block.design != 0
            shared = gram(filled.astype(float), np.ones(len(block)))
            np.fill_diagonal(shared, (block.design != filled).any(0))
            total += shared
        return np.sign(total)

    def level_sums(self, frame: Frame, grid: LevelGrid, radii: Vector) -> LevelSums:
        return level_sums(self.rows, self.family.cumulant, self.family.moments, frame, grid, radii)

    def _predictors(self, points: Matrix) -> Iterator[tuple[slice, slice, Matrix]]:
        """η of shape (rows, points), a block at a time, so that memory does not grow with both."""
        rows, step = self.rows, max(_POINTS, _BLOCK // max(len(self.rows), 1) // 8 * 8)
        chunks = [slice(start, start + step) for start in range(0, len(points), step)]
        columns = [np.array(points[chunk].T, order="C") for chunk in chunks]
        for span in rows.blocks(_BLOCK // max(min(step, len(points)), 1)):
            design, offset = rows.take(span).design, rows.offset[span, None]
            has_offset = offset.any()
            for chunk, coefficients in zip(chunks, columns, strict=True):
                eta = design @ coefficients
                if has_offset:
                    eta += offset
                yield span, chunk, eta
