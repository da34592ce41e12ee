"""The normal linear model: y = η + sigma · normal."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from mcfusion_core.costs import Work
from mcfusion_core.families.binomial import ProbitLoss
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalBlock, NormalSums
from mcfusion_core.glm.censoring import CensoredFamily, Errors, Mirrored
from mcfusion_core.glm.design_matrix import DesignMatrix, dense
from mcfusion_core.glm.family import Family, Scale
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.normal_tail import normal_tail_loss
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.model.capabilities import Differentiable, HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion

_ROWS = 2**13


class GaussianFamily(Family):
    links = (IDENTITY,)
    parameters = (Scale("sigma", prior_sd=2.5),)
    group_integral = "normal"

    @classmethod
    def when_censored(cls) -> type[Family]:
        return _CensoredGaussian

    def log_probability(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        values: Matrix = -np.square((y.values - eta) / extras) / 2 - np.log(extras)
        return values + self.constant(y)

    def constant(self, y: Numbers) -> float:
        return -math.log(2 * math.pi) / 2

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return generator.normal(eta, extras)

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        curvatures: Matrix = rows.weight[None] / point[-1] ** 2
        return curvatures

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        factor = triangular_factor(rows.design, rows.y.values - rows.offset, rows.weight)
        description = replace(description, work=Work(rows=len(factor), products=factor.size))
        return GaussianLikelihood(description, factor, rows.weight.sum())


class _Density:
    def value(self, z: Matrix) -> Matrix:
        return (z * z + math.log(2 * math.pi)) / 2

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        return z, np.ones_like(z)


class _Above(Mirrored):
    def value(self, z: Matrix) -> Matrix:
        return normal_tail_loss(z)


_ABOVE = _Above(ProbitLoss())
NORMAL_ERRORS = Errors(_Density(), below=Mirrored(_ABOVE), above=_ABOVE)


@dataclass(frozen=True)
class _CensoredGaussian(CensoredFamily):
    censored: bool = True

    errors = NORMAL_ERRORS

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return generator.normal(eta, extras)


def triangular_factor(design: DesignMatrix, outcome: Vector, weight: Vector) -> Matrix:
    """R of the QR decomposition of [X y]. Forming XᵀX instead would lose half of the digits."""
    factor = np.zeros((0, design.shape[1] + 1))
    for start in range(0, len(outcome), _ROWS):
        rows = slice(start, start + _ROWS)
        block = np.column_stack([dense(design[rows]), outcome[rows]]) * np.sqrt(weight[rows, None])
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


@dataclass
class GaussianLikelihood(Differentiable, LinearNormal, HasGradient):
    """It keeps no rows: the residual sum of squares is ‖factor · (β, −1)‖²."""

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

    def gradient(self, points: Matrix) -> Matrix:
        sigma, design = points[:, -1:], self.factor[:, :-1]
        residuals = (self.factor[:, -1] - points[:, :-1] @ design.T) / sigma
        squares = np.square(residuals).sum(axis=1, keepdims=True)
        return np.hstack([residuals @ design, squares - self.count]) / sigma

    def normal_sums(self) -> NormalSums:
        *coefficients, sigma = self.description.parameters
        return NormalSums(tuple(coefficients), [NormalBlock(self.factor, self.count, {sigma: 1.0})])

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
