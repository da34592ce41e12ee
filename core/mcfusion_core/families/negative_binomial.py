"""Counts with the mean μ = eᶯ and the variance μ + dispersion · μ². Below, r = 1 / dispersion."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.outcomes import Counts
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.glm.stirling import log_rising_factorials
from mcfusion_core.numerics.arrays import Matrix, Vector


class NegativeBinomial(RowFamily):
    links = (LOG,)
    outcome = Counts
    parameters = (Scale("dispersion", prior_sd=5.0),)
    compiled_loss = CompiledLoss.NEGATIVE_BINOMIAL

    def log_likelihood(self, y: Counts, eta: Matrix, extras: Matrix) -> Matrix:
        eta += np.log(extras)
        loss = softplus(eta)
        eta -= loss
        eta *= y.values
        loss /= extras
        eta -= loss
        return eta

    def normaliser(self, y: Counts, extras: Matrix) -> Matrix:
        return log_rising_factorials(y.values.copy(), extras.copy()).T

    def constant(self, y: Counts) -> Vector:
        return -np.log(np.maximum(y.values, 1))

    def slopes(self, y: Counts, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        odds = eta + np.log(extras)
        expected = (y.values + 1 / extras) * expit(odds)
        return y.values - expected, -expected * expit(-odds)

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        rate = generator.gamma(1 / extras, extras * np.exp(eta))
        return np.asarray(generator.poisson(rate), dtype=float)
