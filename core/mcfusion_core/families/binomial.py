"""Successes out of a known number of trials."""

from __future__ import annotations

import numpy as np
from scipy.special import expit

from mcfusion_core.glm.binary import AnyLinkBinomial, NonCanonicalBernoulli, NonCanonicalBinomial
from mcfusion_core.glm.bounds.capabilities import BoundedCurvature
from mcfusion_core.glm.canonical import CanonicalFamily, CanonicalLikelihood
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import LOGIT, Link
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Successes
from mcfusion_core.glm.rowwise import CompiledLoss
from mcfusion_core.glm.softplus import softplus_slopes, softplus_sums
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

# With fewer points, the compiled sums leave their vector units idle.
_FEWEST_POINTS = 8


class Binomial(AnyLinkBinomial, CanonicalFamily):
    compiled_loss = CompiledLoss.LOGISTIC

    @classmethod
    def under(cls, link: Link) -> type[Family]:
        if link == LOGIT:
            return cls
        return NonCanonicalBinomial if cls.outcome is Successes else NonCanonicalBernoulli

    def cumulant(self, eta: Matrix) -> Matrix:
        if eta.max(initial=0) > 700:
            return np.logaddexp(0.0, eta, out=eta)
        return np.log1p(np.exp(eta, out=eta), out=eta)

    def total_cumulant(self, eta: Matrix, weight: Vector) -> Vector:
        if eta.shape[1] < _FEWEST_POINTS:
            return super().total_cumulant(eta, weight)
        return softplus_sums(eta, weight.copy())

    def moments(self, eta: Matrix) -> tuple[Matrix, Matrix]:
        mean = expit(eta)
        return mean, mean * expit(-eta)

    def means(self, eta: Matrix) -> Matrix:
        return softplus_slopes(eta)

    def skew(self, mean: Vector) -> Vector:
        return 1 - 2 * mean

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return LogisticLikelihood(description, self, rows)


class LogisticLikelihood(CanonicalLikelihood, BoundedCurvature):
    """The logistic loss has bounded derivatives, which give bounds that hold at any distance."""

    def hessian_drift(self, frame: Frame, radii: Vector) -> tuple[Cube, Vector, Vector]:
        d, moments = frame.basis.shape[1], self.family.moments
        drift, (rise, fall) = np.zeros((len(radii), d, d)), np.zeros((2, len(radii)))
        for block, z, eta in self.rows.whitened(frame):
            weight, squares = block.weight, (z**2).sum(1) + 1e-300
            reach = np.outer(radii, np.sqrt(squares))
            # The logistic variance peaks at η = 0 and falls on either side.
            now = moments(eta)[1]
            up = weight * (moments(np.maximum(np.abs(eta) - reach, 0))[1] - now)
            down = weight * (now - moments(np.abs(eta) + reach)[1])
            drift += (z.T * np.maximum(up, down)[:, None, :]) @ z
            rise += up @ squares
            fall += down @ squares
        return drift, rise, fall

    def gradient_and_trace(self, frame: Frame, u: Matrix) -> tuple[Matrix, Vector]:
        gradient, trace, rows, seen = np.zeros_like(u), np.zeros(len(u)), self.rows, None
        for span, chunk, eta in self._predictors(frame.to_z(u)):
            if span != seen:
                z, weight, seen = rows.design[span] @ frame.basis, rows.weight[span], span
                weighted, spread = z * weight[:, None], (z**2).sum(1) * weight
                score = (rows.totals[span] - weight / 2) @ z
            # expit(η) = (1 + tanh(η / 2)) / 2
            eta /= 2
            np.tanh(eta, out=eta)
            gradient[chunk] += score - eta.T @ weighted / 2
            trace[chunk] -= (spread.sum() - spread @ np.square(eta, out=eta)) / 4
        return gradient, trace
