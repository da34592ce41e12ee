"""Positive amounts with the mean μ = eᶯ and the variance dispersion · μ².

Below, k = 1 / dispersion is the shape and r = log(y / μ).
"""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from mcfusion_core.glm.family import OutcomeColumn, Scale
from mcfusion_core.glm.links import LOG_AMOUNT
from mcfusion_core.glm.rowwise import RowFamily, ScaleSlopes
from mcfusion_core.numerics.arrays import Matrix, Vector

# Below this dispersion Stirling's series is right to the last digit, and the terms cancel.
_STIRLING = 1e-3


class Gamma(RowFamily):
    links = (LOG_AMOUNT,)
    scales = (Scale("dispersion", prior_scale=5.0),)

    def check_outcome(self, outcome: OutcomeColumn) -> None:
        outcome.require(outcome.values > 0, "is not positive; `gamma` is for amounts above zero")

    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        r = np.log(y) - eta
        values: Matrix = (r - np.expm1(r)) / extras
        return values

    def normaliser(self, y: Vector, extras: Matrix) -> Matrix:
        k = 1 / extras
        series = np.log(k / (2 * np.pi)) / 2 - extras / 12 + extras**3 / 360
        return np.where(extras < _STIRLING, series, k * np.log(k) - k - gammaln(k))

    def slopes(self, y: Vector, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        r = np.log(y) - eta
        return np.expm1(r) / extras, -np.exp(r) / extras

    def scale_slopes(self, y: Vector, eta: Vector, scale: float) -> ScaleSlopes:
        k, r = 1 / scale, np.log(y) - eta
        if scale < _STIRLING:
            first, second = -1 / 2 - scale / 12 + scale**3 / 120, -scale / 12 + scale**3 / 40
        else:
            first = k * (digamma(k) - np.log(k))
            second = k - k**2 * polygamma(1, k) - first
        fit = k * (r - np.expm1(r))
        return ScaleSlopes(t=first - fit, eta_t=-k * np.expm1(r), t_t=second + fit)

    def draw(
        self, eta: Matrix, extras: Matrix, generator: np.random.Generator, trials: Vector | int = 1
    ) -> Matrix:
        return generator.gamma(1 / extras, extras * np.exp(eta))
