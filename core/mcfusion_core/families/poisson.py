"""Counts whose variance is their mean."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from mcfusion_core.glm.canonical import CanonicalFamily
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.outcomes import Counts
from mcfusion_core.glm.rowwise import CompiledLoss
from mcfusion_core.numerics.arrays import Matrix, Vector


def log_factorials(counts: Vector) -> Vector:
    """From a table if they are small, which is several times quicker."""
    if (largest := counts.max(initial=0)) >= len(counts):
        return np.asarray(gammaln(counts + 1))
    return np.asarray(gammaln(np.arange(largest + 1) + 1)[counts.astype(np.int64)])


class Poisson(CanonicalFamily):
    links = (LOG,)
    outcome = Counts
    compiled_loss = CompiledLoss.POISSON

    def constant(self, y: Counts) -> Vector:
        return -log_factorials(y.values)

    def cumulant(self, eta: Matrix) -> Matrix:
        return np.exp(eta, out=eta)

    @np.errstate(over="ignore")
    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        mean = np.exp(eta)
        return mean, mean

    def skew(self, mean: Vector) -> float:
        return 1.0

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return np.asarray(generator.poisson(np.exp(eta)), dtype=float)
