"""Families built on a beta distribution with the mean μ = expit(η) and the precision φ.

φ is 1 / dispersion, and the two shapes are a = μφ and b = (1 − μ)φ.
"""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.numerics.arrays import Matrix, Vector


class BetaShapesFamily(RowFamily):
    """Its `log_likelihood` is the same function of each shape, and of that side of the outcome."""

    parameters = (Scale("dispersion", prior_sd=5.0),)

    @property
    def may_have_two_peaks(self) -> bool:
        """A row's log likelihood falls only slowly once μ is far from its outcome."""
        return True

    @abstractmethod
    def sides(self, y: Any) -> tuple[Vector, Vector]:
        """What goes with a, and what goes with b."""

    @abstractmethod
    def term(self, side: Vector, log_mean: Matrix, log_shape: Matrix) -> Matrix:
        """For a, given log μ and log a; or for b, given log(1 − μ) and log b."""

    @abstractmethod
    def term_slopes(
        self, side: Vector, log_mean: Matrix, log_shape: Matrix
    ) -> tuple[Matrix, Matrix]:
        """Its first and second derivatives, as both logs rise together."""

    def log_likelihood(self, y: Any, eta: Matrix, extras: Matrix) -> Matrix:
        for_a, for_b = self._arguments(y, eta, extras)
        return self.term(*for_a) + self.term(*for_b)

    def slopes(self, y: Any, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        for_a, for_b = self._arguments(y, eta, extras)
        first_a, second_a = self.term_slopes(*for_a)
        first_b, second_b = self.term_slopes(*for_b)
        mean, rest = np.exp(for_a[1]), np.exp(for_b[1])
        second = rest**2 * second_a + mean**2 * second_b - mean * rest * (first_a + first_b)
        return rest * first_a - mean * first_b, second

    def draw_shares(self, eta: Matrix, extras: Matrix, generator: Generator) -> Matrix:
        # NumPy refuses a shape that has underflowed to zero.
        a, b = (np.maximum(expit(x) / extras, np.finfo(float).tiny) for x in (eta, -eta))
        return np.asarray(generator.beta(a, b), dtype=float)

    def _arguments(
        self, y: Any, eta: Matrix, extras: Matrix
    ) -> list[tuple[Vector, Matrix, Matrix]]:
        log_means, log_dispersion = (-softplus(-eta), -softplus(eta)), np.log(extras)
        pairs = zip(self.sides(y), log_means, strict=True)
        return [(side, log_mean, log_mean - log_dispersion) for side, log_mean in pairs]
