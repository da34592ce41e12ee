"""Numbers with outliers: (y − η) / sigma has Student's distribution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, stdtr

from mcfusion_core.glm.censoring import CensoredFamily, Errors, Mirrored
from mcfusion_core.glm.family import Family, Scale
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.numerics.arrays import Matrix, Vector


@dataclass(frozen=True)
class StudentT(RowFamily):
    df: float = 4.0

    links = (IDENTITY,)
    parameters = (Scale("sigma", prior_sd=2.5),)

    @classmethod
    def when_censored(cls) -> type[Family]:
        return _CensoredStudentT

    def log_likelihood(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        eta -= y.values
        eta /= extras * np.sqrt(self.df)
        return -(self.df + 1) / 2 * np.log1p(np.square(eta, out=eta), out=eta)

    def normaliser(self, y: Numbers, extras: Matrix) -> Matrix:
        return -np.log(extras)

    def constant(self, y: Numbers) -> float:
        return -float(_Density(self.df).value(np.zeros(())))

    def slopes(self, y: Numbers, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        first, second = _Density(self.df).slopes((y.values - eta) / extras)
        return first / extras, -second / extras**2

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return eta + extras * generator.standard_t(self.df, eta.shape)


@dataclass(frozen=True)
class _Density:
    df: float

    def value(self, z: Matrix) -> Matrix:
        peak = betaln(self.df / 2, 1 / 2) + np.log(self.df) / 2
        value: Matrix = (self.df + 1) / 2 * np.log1p(z * z / self.df) + peak
        return value

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        near = self.df / (self.df + z**2)
        weight = near * (self.df + 1) / self.df
        return weight * z, weight * (2 * near - 1)


@dataclass(frozen=True)
class _Above:
    df: float

    def value(self, z: Matrix) -> Matrix:
        tail = stdtr(self.df, -z)
        value: Matrix = -np.log(tail)
        # Before the tail underflows z is above 35, and a few terms of its series are enough.
        if (far := tail < 1e-280).any():
            x, series = z[far], np.ones(far.sum())
            for k in range(5, 0, -1):
                series = 1 - series * (2 * k - 1) * self.df / (self.df + 2 * k) / x**2
            value[far] = _Density(self.df).value(x) - np.log(series * (1 / x + x / self.df))
        return value

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        density = _Density(self.df)
        hazard = np.exp(self.value(z) - density.value(z))
        return hazard, hazard * (hazard - density.slopes(z)[0])


@dataclass(frozen=True)
class _CensoredStudentT(CensoredFamily):
    df: float = StudentT.df
    censored: bool = True

    row_cost = 10.0
    has_log_concave_errors = False

    @property
    def errors(self) -> Errors:
        return Errors(_Density(self.df), below=Mirrored(_Above(self.df)), above=_Above(self.df))

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return eta + extras * generator.standard_t(self.df, eta.shape)
