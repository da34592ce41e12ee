"""One of several unordered levels: each has its own log odds against the first."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from mcfusion_core.glm.capabilities import ConvexLoss
from mcfusion_core.glm.curvature import Curvature
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.log_sum_exp import LogSumExp
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.set_sums import SetSums
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame

# Rows times levels times points, or parameters, that are formed at once.
_VALUES_AT_ONCE = 2**17
_POINTS = 2**5


class Categorical(LevelledFamily):
    links = (LOGIT,)
    outcome = "unordered"

    def coefficient_names(self, columns: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{column}[{level}]" for level in self.levels[1:] for column in columns)

    def predictors(self, design: Matrix, offset: Vector, coefficients: Matrix) -> Cube:
        """Shape (points, n, levels − 1)."""
        by_level = coefficients.reshape(len(coefficients), -1, design.shape[1])
        eta: Cube = (by_level @ design.T).transpose(0, 2, 1) + offset[..., None]
        return eta

    def expected(self, eta: Cube, extras: Matrix) -> Cube:
        chances: Cube = softmax(np.insert(eta, 0, 0.0, axis=-1), axis=-1)
        return chances

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return CategoricalLikelihood(description, self, rows)


@dataclass
class CategoricalLikelihood(ConvexLoss):
    description: Description
    family: Categorical
    rows: Observations

    def log_density(self, points: Matrix) -> Vector:
        values, others = np.zeros(len(points)), len(self.family.levels) - 1
        for block in self._blocks(min(len(points), _POINTS)):
            counts = self._chosen(block).T * block.weight
            for start in range(0, len(points), _POINTS):
                chunk = points[start : start + _POINTS]
                eta = chunk.reshape(-1, block.design.shape[1]) @ block.design.T + block.offset
                eta = eta.reshape(len(chunk), others, -1)
                linear = eta.reshape(len(chunk), -1) @ counts.ravel()
                top = eta.max(axis=1, initial=0)
                eta -= top[:, None]
                totals = np.exp(eta, out=eta).sum(axis=1) + np.exp(-top)
                values[start : start + _POINTS] += linear - (top + np.log(totals)) @ block.weight
        return values

    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for block in self._blocks(len(point)):
            chances, weighted = self._chances(block, point)[:, 1:], block.design.T * block.weight
            gradient += (weighted @ (self._chosen(block) - chances)).T.ravel()
            spread = chances[:, :, None] * block.design[:, None, :]
            hessian -= block_diag(*(weighted @ spread.transpose(1, 0, 2)))
            spread = spread.reshape(len(block), -1)
            hessian += (spread.T * block.weight) @ spread
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        levels, d = len(self.family.levels), frame.basis.shape[1]

        def share(block: Observations) -> Curvature:
            z = np.zeros((len(block), levels, d))
            z[:, 1:] = (block.design @ frame.basis.reshape(levels - 1, -1, d)).transpose(1, 0, 2)
            chances = self._chances(block, frame.origin)
            z -= chances[:, None, :] @ z
            loss = LogSumExp(z.reshape(-1, d), SetSums.disjoint(chances), block.weight)
            return loss.curvature(radii, with_cubic, len(block) * (4 * levels + d / 20))

        return Curvature.zero(d, radii, with_cubic).plus(map(share, self._blocks(d)))

    def _blocks(self, width: int) -> Iterator[Observations]:
        size = max(64, _VALUES_AT_ONCE // (max(width, 1) * len(self.family.levels)))
        return map(self.rows.take, self.rows.blocks(size))

    def _chosen(self, block: Observations) -> Matrix:
        """1 at each row's level: shape (n, levels − 1)."""
        return np.equal.outer(block.response, np.arange(1, len(self.family.levels))).astype(float)

    def _chances(self, block: Observations, point: Vector) -> Matrix:
        eta = self.family.predictors(block.design, block.offset, point[None])
        chances: Matrix = self.family.expected(eta, np.empty((1, 0)))[0]
        return chances
