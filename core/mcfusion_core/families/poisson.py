"""Counts whose variance is their mean."""

from __future__ import annotations

import numpy as np

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.family import OutcomeColumn, require_counts
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.rowwise import CompiledLoss
from mcfusion_core.numerics.arrays import Matrix, Vector


class Poisson(CanonicalFamily):
    links = (LOG,)
    compiled_loss = CompiledLoss.POISSON

    def check_outcome(self, outcome: OutcomeColumn) -> None:
        require_counts(outcome)

    def cumulant(self, eta: Matrix) -> Matrix:
        return np.exp(eta, out=eta)

    @np.errstate(over="ignore")
    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        mean = np.exp(eta)
        return mean, mean

    def skew(self, mean: Vector) -> float:
        return 1.0

    def draw(
        self, eta: Matrix, extras: Matrix, generator: np.random.Generator, trials: Vector | int = 1
    ) -> Matrix:
        return np.asarray(generator.poisson(np.exp(eta)), dtype=float)
