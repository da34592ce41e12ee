"""Student's t and the negative binomial: likelihoods with a scale, which need every row."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, digamma, expit, polygamma

from mcfusion_core.model.subposterior import Description, Expansion, Smooth
from mcfusion_core.numerics.arrays import Matrix, Vector

# Points and rows evaluated at once: small enough to stay in cache.
_POINTS = 2**6
_ROWS = 2**10


class RowSlopes(NamedTuple):
    """Derivatives of each row's log likelihood in η and in t, the log of the scale."""

    eta: Vector
    t: Vector
    eta_eta: Vector
    eta_t: Vector
    t_t: Vector


@dataclass
class ScaledLikelihood(Smooth):
    """The parameters are β, then a positive scale. Row i stands for `weight[i]` identical ones."""

    description: Description
    design: Matrix
    offset: Vector
    weight: Vector
    outcome: Vector

    @abstractmethod
    def _rows(self, y: Vector, eta: Matrix, scale: Matrix) -> Matrix:
        """The terms that depend on η, of shape (points, rows). η may be overwritten."""

    @abstractmethod
    def _normaliser(self, scale: Vector) -> Vector:
        """The sum over all rows of the terms that do not."""

    @abstractmethod
    def _slopes(self, y: Vector, eta: Vector, scale: float) -> RowSlopes: ...

    def log_density(self, points: Matrix) -> Vector:
        values = np.zeros(len(points))
        if not len(self.design):
            return values
        with np.errstate(all="ignore"):
            for start in range(0, len(points), _POINTS):
                chunk = slice(start, start + _POINTS)
                beta, scale = points[chunk, :-1], points[chunk, -1:]
                values[chunk] = self._normaliser(scale[:, 0])
                for rows in self._row_blocks(_ROWS):
                    eta = beta @ self.design[rows].T + self.offset[rows]
                    values[chunk] += self._rows(self.outcome[rows], eta, scale) @ self.weight[rows]
        # The map from the whole line reaches the ends of the range by under- and overflow.
        return np.where((points[:, -1] < 1e-300) | np.isinf(points[:, -1]), -np.inf, values)

    def expand(self, point: Vector) -> Expansion:
        beta, scale = point[:-1], point[-1]
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for rows in self._row_blocks(8 * _ROWS):
            design, weight = self.design[rows], self.weight[rows]
            slopes = self._slopes(self.outcome[rows], design @ beta + self.offset[rows], scale)
            gradient[:-1] += (weight * slopes.eta) @ design
            gradient[-1] += weight @ slopes.t / scale
            hessian[:-1, :-1] += (design.T * (weight * slopes.eta_eta)) @ design
            hessian[-1, :-1] += (weight * slopes.eta_t) @ design / scale
            hessian[-1, -1] += weight @ (slopes.t_t - slopes.t) / scale**2
        hessian[:-1, -1] = hessian[-1, :-1]
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def _row_blocks(self, size: int) -> list[slice]:
        return [slice(start, start + size) for start in range(0, len(self.design), size)]


@dataclass
class StudentLikelihood(ScaledLikelihood):
    """(y − η) / σ has Student's distribution with `df` degrees of freedom."""

    df: float

    def _rows(self, y: Vector, eta: Matrix, scale: Matrix) -> Matrix:
        eta -= y
        eta /= scale * np.sqrt(self.df)
        return -(self.df + 1) / 2 * np.log1p(np.square(eta, out=eta), out=eta)

    def _normaliser(self, scale: Vector) -> Vector:
        return -float(self.weight.sum()) * np.log(scale)

    def _slopes(self, y: Vector, eta: Vector, scale: float) -> RowSlopes:
        error = (y - eta) / scale
        near = self.df / (self.df + error**2)
        pull = near * (self.df + 1) / self.df
        return RowSlopes(
            eta=pull * error / scale,
            t=pull * error**2 - 1,
            eta_eta=pull * (1 - 2 * near) / scale**2,
            eta_t=-2 * pull * near * error / scale,
            t_t=-2 * pull * near * error**2,
        )


@dataclass
class NegativeBinomialLikelihood(ScaledLikelihood):
    """The mean is μ = eᶯ and the variance is μ + dispersion · μ². Below, r = 1 / dispersion."""

    @cached_property
    def _positive_counts(self) -> tuple[Vector, Vector]:
        counts, which = np.unique(self.outcome, return_inverse=True)
        return counts[counts > 0], np.bincount(which, self.weight).astype(float)[counts > 0]

    def _rows(self, y: Vector, eta: Matrix, scale: Matrix) -> Matrix:
        eta += np.log(scale)
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        values: Matrix = y * eta - (y + 1 / scale) * softplus
        return values

    def _normaliser(self, scale: Vector) -> Vector:
        # log Γ(y + r) − log Γ(r) up to a constant, in a form that survives the Poisson limit.
        counts, weight = self._positive_counts
        values: Vector = -betaln(counts, 1 / scale[:, None]) @ weight
        return values

    def _slopes(self, y: Vector, eta: Vector, scale: float) -> RowSlopes:
        r, odds = 1 / scale, eta + np.log(scale)
        p, softplus = expit(odds), np.logaddexp(0, odds)
        score, curvature = y - (y + r) * p, -(y + r) * p * expit(-odds)
        gap = r * (softplus - digamma(y + r) + digamma(r))
        return RowSlopes(
            eta=score,
            t=score + gap,
            eta_eta=curvature,
            eta_t=curvature + r * p,
            t_t=curvature + 2 * r * p - gap + r**2 * (polygamma(1, y + r) - polygamma(1, r)),
        )
