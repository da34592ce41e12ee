"""Counts with the mean μ = eᶯ and the variance μ + dispersion · μ². Below, r = 1 / dispersion."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import digamma, expit, polygamma

from mcfusion_core.glm.family import OutcomeColumn, Scale, require_counts
from mcfusion_core.glm.links import LOG, softplus
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily, ScaleSlopes
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import WIDTH, Lanes, lane_kernel

# From here on, Stirling's series for log Γ is right to 1e-12.
_STIRLING = 10


class NegativeBinomial(RowFamily):
    links = (LOG,)
    scales = (Scale("dispersion", prior_scale=5.0),)
    compiled_loss = CompiledLoss.NEGATIVE_BINOMIAL

    def check_outcome(self, outcome: OutcomeColumn) -> None:
        require_counts(outcome)

    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        eta += np.log(extras)
        loss = softplus(eta)
        eta -= loss
        eta *= y
        loss /= extras
        eta -= loss
        return eta

    def normaliser(self, y: Vector, extras: Matrix) -> Matrix:
        return _log_rising_factorials(np.ascontiguousarray(y), np.ascontiguousarray(extras)).T

    def slopes(self, y: Vector, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        odds = eta + np.log(extras)
        expected = (y + 1 / extras) * expit(odds)
        return y - expected, -expected * expit(-odds)

    def scale_slopes(self, y: Vector, eta: Vector, scale: float) -> ScaleSlopes:
        r, odds = 1 / scale, eta + np.log(scale)
        (score,), (curvature,) = self.slopes(y, eta[None], np.array([[scale]]))
        p, gap = expit(odds), r * (np.logaddexp(0, odds) - digamma(y + r) + digamma(r))
        return ScaleSlopes(
            t=score + gap,
            eta_t=curvature + r * p,
            t_t=curvature + 2 * r * p - gap + r**2 * (polygamma(1, y + r) - polygamma(1, r)),
        )

    def draw(
        self, eta: Matrix, extras: Matrix, generator: np.random.Generator, trials: Vector | int = 1
    ) -> Matrix:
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
