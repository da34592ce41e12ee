"""Numbers with outliers: (y − η) / sigma has Student's distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import betaln

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.numerics.arrays import Matrix, Vector


@dataclass(frozen=True)
class StudentT(RowFamily):
    df: float = 4.0

    links = (IDENTITY,)
    parameters = (Scale("sigma", prior_sd=2.5),)

    def log_likelihood(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        eta -= y.values
        eta /= extras * np.sqrt(self.df)
        return -(self.df + 1) / 2 * np.log1p(np.square(eta, out=eta), out=eta)

    def normaliser(self, y: Numbers, extras: Matrix) -> Matrix:
        return -np.log(extras)

    def constant(self, y: Numbers) -> float:
        return float(-betaln(self.df / 2, 1 / 2) - np.log(self.df) / 2)

    def slopes(self, y: Numbers, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        error = (y.values - eta) / extras
        near = self.df / (self.df + error**2)
        weight = near * (self.df + 1) / self.df
        return weight * error / extras, weight * (1 - 2 * near) / extras**2

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return eta + extras * generator.standard_t(self.df, eta.shape)
