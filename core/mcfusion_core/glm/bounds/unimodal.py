"""Bounds for any convex row loss ℓ whose second derivative has a single peak.

Write Q(s) = (ℓ(x + s) − ℓ(x) − ℓ′(x) s) / s². Over |s| ≤ t it is least at s = t or s = −t, and it
is greatest there too unless the peak of ℓ″ is within reach. docs/mathematics.md has the proof.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from mcfusion_core.glm.bounds.curvature import Curvature, cubic_terms, lengths
from mcfusion_core.numerics.arrays import Matrix, Vector

# A row's reach is rounded up to this, since Q is a difference that loses its digits near s = 0.
_LEAST_REACH = 1e-3
_USELESS_REMAINDER = 1e6


class UnimodalLoss(ABC):
    """To inherit from this is to certify that ℓ″ ≥ 0 rises up to its peak and then falls."""

    peak: ClassVar[tuple[float, float]] = (math.inf, math.inf)
    """An interval that holds the peak. It is out of reach where ℓ″ is monotone."""
    greatest_curvature: ClassVar[float] = math.inf

    @abstractmethod
    def value(self, x: Matrix) -> Matrix:
        """ℓ(x), which may be +∞."""

    @abstractmethod
    def slopes(self, x: Matrix) -> tuple[Matrix, Matrix]:
        """ℓ′(x) and ℓ″(x)."""

    def third(self, x: Vector) -> Vector | None:
        """ℓ‴(x). To give it is to certify that ℓ⁗ is positive and monotone."""
        return None

    @np.errstate(over="ignore")
    def curvature(
        self, z: Matrix, x: Vector, weight: Vector, radii: Vector, with_cubic: bool
    ) -> Curvature:
        """Of Σ weightᵢ ℓ(xᵢ + zᵢ · u), given z of shape (n, d)."""
        d, value, (first, second) = z.shape[1], self.value(x), self.slopes(x)
        third = self.third(x) if with_cubic else None
        least, remainder = np.empty((len(radii), d, d)), np.full((len(radii), d, d), math.inf)
        for k, reach in enumerate(np.maximum(np.outer(radii, lengths(z)), _LEAST_REACH)):
            steps = np.array([reach, -reach])
            ends = (self.value(x + steps) - value - first * steps) / steps**2
            least[k] = (z.T * (weight * np.maximum(ends.min(0), 0))) @ z
            if third is None:
                passes_peak = (x - reach <= self.peak[1]) & (self.peak[0] <= x + reach)
                error = np.where(passes_peak, self.greatest_curvature / 2 - second / 2, 0)
                error = np.maximum(error, np.abs(ends - second / 2).max(0))
            else:
                error = np.abs(ends - second / 2 - third * steps / 6).max(0)
            if (error < _USELESS_REMAINDER).all():
                remainder[k] = (z.T * (weight * error)) @ z
        cubic = np.zeros((d if with_cubic else 0, d, d))
        if third is not None:
            cubic += cubic_terms(z, weight * third)
        return Curvature(least, remainder, cubic, len(z) * (15 + d / 20))
