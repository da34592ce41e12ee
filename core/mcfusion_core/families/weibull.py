"""Times whose survival is exp(−eᶻ), where z = (log time − η) / sigma. The shape is 1 / sigma."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from mcfusion_core.families.binomial import CloglogFailureLoss, CloglogSuccessLoss
from mcfusion_core.glm.censoring import Errors, TimeFamily
from mcfusion_core.numerics.arrays import Matrix


class _Density:
    def value(self, z: Matrix) -> Matrix:
        value: Matrix = np.exp(z) - z
        return value

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        return np.expm1(z), np.exp(z)


class Weibull(TimeFamily):
    errors = Errors(_Density(), below=CloglogSuccessLoss(), above=CloglogFailureLoss())

    def expected(self, eta: Matrix, extras: Matrix) -> Matrix:
        mean: Matrix = np.exp(eta + gammaln(1 + extras))
        return mean

    def draw_errors(self, generator: Generator, shape: tuple[int, ...]) -> Matrix:
        return -generator.gumbel(size=shape)
