"""Numbers with outliers: (y − η) / sigma has Student's distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.rowwise import RowFamily, ScaleSlopes
from mcfusion_core.numerics.arrays import Matrix, Vector


@dataclass(frozen=True)
class StudentT(RowFamily):
    df: float = 4.0

    links = (IDENTITY,)
    scales = (Scale("sigma", prior_scale=2.5),)

    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        eta -= y
        eta /= extras * np.sqrt(self.df)
        return -(self.df + 1) / 2 * np.log1p(np.square(eta, out=eta), out=eta)

    def normaliser(self, y: Vector, extras: Matrix) -> Matrix:
        return -np.log(extras)

    def slopes(self, y: Vector, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        error, near, pull = self._errors(y, eta, extras)
        return pull * error / extras, pull * (1 - 2 * near) / extras**2

    def scale_slopes(self, y: Vector, eta: Vector, scale: float) -> ScaleSlopes:
        error, near, pull = self._errors(y, eta, scale)
        return ScaleSlopes(
            t=pull * error**2 - 1,
            eta_t=-2 * pull * near * error / scale,
            t_t=-2 * pull * near * error**2,
        )

    def draw(
        self, eta: Matrix, extras: Matrix, generator: np.random.Generator, trials: Vector | int = 1
    ) -> Matrix:
        return eta + extras * generator.standard_t(self.df, eta.shape)

    def _errors(self, y: Vector, eta: Matrix, sigma: Matrix | float) -> tuple[Matrix, ...]:
        """The standardised error, df / (df + error²), and the row's weight in least squares."""
        error = (y - eta) / sigma
        near = self.df / (self.df + error**2)
        return error, near, near * (self.df + 1) / self.df
