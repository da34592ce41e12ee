"""Logistic, binomial and Poisson likelihoods: those whose row loss obeys |ℓ‴|, |ℓ⁗| ≤ ℓ″."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from mcfusion_core.model.subposterior import Description, Expansion, Smooth
from mcfusion_core.numerics.arrays import Matrix, Vector

# Rows times points evaluated at once: small enough to stay in cache.
_BLOCK = 2**15
_ROWS = 2**10


@dataclass
class CanonicalLikelihood(Smooth):
    """Row i adds `events[i] · η − weight[i] · b(η)`, where η = design[i] · β + offset[i].

    b is log(1 + eᶯ) if the description has the ability `logistic`, and eᶯ if it has `poisson`.
    Identical rows are merged: `weight` is their trials (or their number) and `events` their sum.
    """

    description: Description
    design: Matrix
    offset: Vector
    weight: Vector
    events: Vector

    @property
    def logistic(self) -> bool:
        return "logistic" in self.description.abilities

    @cached_property
    def _score(self) -> Vector:
        return self.events @ self.design

    @np.errstate(over="ignore")
    def log_density(self, points: Matrix) -> Vector:
        values = points @ self._score
        for rows, chunk, eta in self.blocks(points):
            values[chunk] -= self._cumulant(eta) @ self.weight[rows]
        return values

    @np.errstate(over="ignore", invalid="ignore")
    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = self._score.copy(), np.zeros((len(point), len(point)))
        for rows in self.row_blocks():
            design, weight = self.design[rows], self.weight[rows]
            mean, variance = self.moments(design @ point + self.offset[rows])
            gradient -= (weight * mean) @ design
            hessian -= (design.T * (weight * variance)) @ design
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        """b′ and b″."""
        if self.logistic:
            mean = expit(eta)
            return mean, mean * expit(-eta)
        with np.errstate(over="ignore"):
            mean = np.exp(eta)
        return mean, mean

    def row_blocks(self, size: int = 8 * _ROWS) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self.design), size))

    def blocks(self, points: Matrix) -> Iterator[tuple[slice, slice, Matrix]]:
        """η of shape (points, rows), a block at a time, so that memory does not grow with both."""
        rows_at_once = max(_ROWS, _BLOCK // max(len(points), 1))
        step = _BLOCK // max(min(rows_at_once, len(self.design)), 1)
        for rows in self.row_blocks(rows_at_once):
            design, offset = self.design[rows].T, self.offset[rows]
            for start in range(0, len(points), step):
                chunk = slice(start, start + step)
                eta = points[chunk] @ design
                eta += offset
                yield rows, chunk, eta

    def _cumulant(self, eta: Matrix) -> Matrix:
        """b(η), overwriting η."""
        if not self.logistic:
            return np.exp(eta, out=eta)
        if eta.max() > 700:
            return np.logaddexp(0.0, eta, out=eta)
        return np.log1p(np.exp(eta, out=eta), out=eta)
