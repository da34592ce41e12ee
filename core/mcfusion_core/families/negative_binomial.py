"""Counts with the mean μ = eᶯ and the variance μ + dispersion · μ². Below, r = 1 / dispersion."""

from __future__ import annotations

import math

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcfusion_core.glm.family import Scale
from mcfusion_core.glm.links import LOG
from mcfusion_core.glm.outcomes import Counts
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import WIDTH, Lanes, lane_kernel

# From here on, Stirling's series for log Γ is right to 1e-12.
_STIRLING = 10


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
        return _log_rising_factorials(y.values.copy(), extras.copy()).T

    def constant(self, y: Counts) -> Vector:
        return -np.log(np.maximum(y.values, 1))

    def slopes(self, y: Counts, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        odds = eta + np.log(extras)
        expected = (y.values + 1 / extras) * expit(odds)
        return y.values - expected, -expected * expit(-odds)

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        rate = generator.gamma(1 / extras, extras * np.exp(eta))
        return np.asarray(generator.poisson(rate), dtype=float)


@helper
def _stirling_remainder(x: Lanes) -> Lanes:
    inverse = 1.0 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))


@lane_kernel
def _log_rising_factorials(y: Vector, dispersions: Matrix) -> Matrix:
    """log(Γ(y + r) / (Γ(r) Γ(y))), or 0 at y = 0, in a form that survives the Poisson limit."""
    values, point = np.empty((len(y), len(dispersions))), lanes.table(1)
    rising, constants = lanes.table(_STIRLING + 1), np.empty(len(y))
    for i in range(len(y)):
        constants[i] = math.lgamma(max(y[i], 1.0))
    for first in range(0, len(dispersions), WIDTH):
        lanes.gather(dispersions, first, point)
        r, total = 1.0 / lanes.load(point, 0), lanes.store(rising, 0, 0.0)
        for k in range(_STIRLING):
            total = lanes.store(rising, k + 1, total + lanes.log(r + k))
        base = r + _STIRLING
        slope, total = lanes.log(base) - 1.0, total - _stirling_remainder(base)
        for i in range(len(y)):
            more = y[i] - _STIRLING
            if more > 0:
                value = total + (base + (more - 0.5)) * lanes.log1p(more / base) + more * slope
                value += _stirling_remainder(base + more)
            else:
                value = lanes.load(rising, int(y[i]))
            lanes.scatter(value - constants[i], values[i], first)
    return values
