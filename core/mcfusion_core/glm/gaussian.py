"""The normal linear model, held as a triangular factor in place of its rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.model.subposterior import Description, Expansion, Smooth
from mcfusion_core.numerics.arrays import Matrix, Vector

_ROWS = 2**13


def triangular_factor(design: Matrix, outcome: Vector, weight: Vector) -> Matrix:
    """R of the QR decomposition of [X y]. Forming XᵀX instead would lose half of the digits."""
    factor = np.zeros((0, design.shape[1] + 1))
    for start in range(0, len(design), _ROWS):
        rows = slice(start, start + _ROWS)
        block = np.column_stack([design[rows], outcome[rows]]) * np.sqrt(weight[rows, None])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


@dataclass
class GaussianLikelihood(Smooth):
    """The parameters are β, then σ. The residual sum of squares is ‖factor · (β, −1)‖²."""

    description: Description
    factor: Matrix
    count: float

    def log_density(self, points: Matrix) -> Vector:
        if not self.count:
            return np.zeros(len(points))
        sigma = points[:, -1]
        residuals = points[:, :-1] @ self.factor[:, :-1].T - self.factor[:, -1]
        with np.errstate(all="ignore"):
            squares = np.square(residuals / sigma[:, None]).sum(axis=1)
            values = -self.count * np.log(sigma) - squares / 2
        return np.where((sigma <= 0) | np.isinf(sigma), -np.inf, values)

    def expand(self, point: Vector) -> Expansion:
        sigma = point[-1]
        design = self.factor[:, :-1] / sigma
        residuals = self.factor[:, -1] / sigma - design @ point[:-1]
        score, squares = residuals @ design, residuals @ residuals
        hessian = np.empty((len(point), len(point)))
        hessian[:-1, :-1] = -design.T @ design
        hessian[-1, :-1] = hessian[:-1, -1] = -2 * score / sigma
        hessian[-1, -1] = (self.count - 3 * squares) / sigma**2
        gradient = np.append(score, (squares - self.count) / sigma)
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)
