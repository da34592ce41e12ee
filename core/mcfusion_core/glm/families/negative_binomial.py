"""Counts with the mean μ = eᶯ and the variance μ + dispersion · μ². Below, r = 1 / dispersion."""

from __future__ import annotations

import numpy as np
from scipy.special import betaln, digamma, expit, polygamma

from mcfusion_core.glm.family import OutcomeColumn, Scale, require_counts
from mcfusion_core.glm.links import LOG, softplus
from mcfusion_core.glm.rowwise import RowFamily, ScaleSlopes
from mcfusion_core.numerics.arrays import Matrix, Vector


class NegativeBinomial(RowFamily):
    links = (LOG,)
    scales = (Scale("dispersion", prior_scale=5.0),)

    def check_outcome(self, outcome: OutcomeColumn) -> None:
        require_counts(outcome)

    def log_likelihood(self, y: Vector, eta: Matrix, extras: Matrix) -> Matrix:
        eta += np.log(extras)
        values: Matrix = y * eta - (y + 1 / extras) * softplus(eta)
        return values

    def normaliser(self, y: Vector, extras: Matrix) -> Matrix:
        # log Γ(y + r) − log Γ(r) up to a constant, in a form that survives the Poisson limit.
        return np.where(y > 0, -betaln(np.maximum(y, 1), 1 / extras), 0.0)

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
