"""Positive amounts with the mean μ = eᶯ and the variance dispersion · μ².

Below, k = 1 / dispersion is the shape and r = log(y / μ).
"""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import LOG_AMOUNT
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector

# Below this dispersion Stirling's series is right to the last digit, and the terms cancel.
_STIRLING = 1e-3


class Gamma(RowFamily):
    links = (LOG_AMOUNT,)
    parameters = (Scale("dispersion", prior_sd=5.0),)

    def demands(self, y: Numbers) -> dict[str, Mask]:
        return {"is not positive; `gamma` is for amounts above zero": y.values > 0}

    def log_likelihood(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        r = np.log(y.values) - eta
        values: Matrix = (r - np.expm1(r)) / extras
        return values

    def normaliser(self, y: Numbers, extras: Matrix) -> Matrix:
        k = 1 / extras
        series = np.log(k / (2 * np.pi)) / 2 - extras / 12 + extras**3 / 360
        return np.where(extras < _STIRLING, series, k * np.log(k) - k - gammaln(k))

    def constant(self, y: Numbers) -> Vector:
        return -np.log(y.values)

    def slopes(self, y: Numbers, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        r = np.log(y.values) - eta
        return np.expm1(r) / extras, -np.exp(r) / extras

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        return generator.gamma(1 / extras, extras * np.exp(eta))
