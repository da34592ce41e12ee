"""Events and counts of successes under the probit and complementary log-log links."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import betaln, erfcx, exprel, log_ndtr

from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.glm.bounds.unimodal import UnimodalLoss
from mcfusion_core.glm.links import CLOGLOG, LOGIT, PROBIT
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Events, Numbers, Successes
from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame


class ProbitLoss(UnimodalLoss):
    """−log Φ(x). Its curvature is 1 less the variance of a normal cut off above x, so it falls."""

    def value(self, x: Matrix) -> Matrix:
        value: Matrix = -log_ndtr(x)
        return value

    def slopes(self, x: Matrix) -> tuple[Matrix, Matrix]:
        mills = math.sqrt(2 / math.pi) / erfcx(-x / math.sqrt(2))
        # Far to the left the sum cancels, and its asymptotic series does not.
        far = 1 - 1 / np.minimum(x, -1e3) ** 2
        return -mills, np.where(x < -1e3, far, mills * (x + mills))


class CloglogFailureLoss(UnimodalLoss):
    @np.errstate(over="ignore")
    def value(self, x: Matrix) -> Matrix:
        return np.exp(x)

    def slopes(self, x: Matrix) -> tuple[Matrix, Matrix]:
        return self.value(x), self.value(x)


class CloglogSuccessLoss(UnimodalLoss):
    """−log(1 − exp(−eˣ))."""

    peak = (0.62, 0.622)
    greatest_curvature = 0.4126

    def value(self, x: Matrix) -> Matrix:
        # Beyond these limits the loss is −x, or 0, to the last digit.
        within = np.clip(x, -40, 7)
        value: Matrix = np.maximum(within - x, 0) - log_one_minus_exp(np.exp(within))
        return value

    def slopes(self, x: Matrix) -> tuple[Matrix, Matrix]:
        rate = np.exp(np.minimum(x, 7))
        pull = 1 / exprel(rate)
        return -pull, pull * np.where(rate < 1e-4, rate / 2 + rate**2 / 12, rate + pull - 1)


@np.errstate(divide="ignore")
def log_one_minus_exp(x: Matrix) -> Matrix:
    """log(1 − e⁻ˣ) for x ≥ 0, with all its digits at both ends."""
    return np.where(x < math.log(2), np.log(-np.expm1(-x)), np.log1p(-np.exp(-x)))


class _Side(NamedTuple):
    """Successes, or failures: each costs loss(sign · η)."""

    loss: UnimodalLoss
    sign: float


_SIDES = {
    PROBIT: (_Side(ProbitLoss(), 1.0), _Side(ProbitLoss(), -1.0)),
    CLOGLOG: (_Side(CloglogSuccessLoss(), 1.0), _Side(CloglogFailureLoss(), 1.0)),
}


class AnyLinkBinomial(RowFamily):
    """What the binomial family is under any link. A row's `y` is its share of successes."""

    links = (LOGIT, PROBIT, CLOGLOG)
    outcome = Successes
    linear_in_outcome = True

    def constant(self, y: Successes) -> Vector:
        ways: Vector = -np.log1p(y.trials) - betaln(y.values + 1, y.trials - y.values + 1)
        return ways

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        counts = generator.binomial(np.asarray(trials, dtype=int), self.link.inverse(eta))
        return np.asarray(counts, dtype=float)


class NonCanonicalBinomial(AnyLinkBinomial):
    row_cost = 4.0

    def sides(self, y: Numbers) -> Iterator[tuple[_Side, Indices, Vector]]:
        """Each side with the rows that have any of it, and its share of those rows."""
        for side, share in zip(_SIDES[self.link], (y.values, 1 - y.values), strict=True):
            rows = np.flatnonzero(share)
            yield side, rows, share[rows]

    def log_likelihood(self, y: Numbers, eta: Matrix, extras: Matrix) -> Matrix:
        values = np.zeros(eta.shape)
        for (loss, sign), rows, share in self.sides(y):
            values[..., rows] -= share * loss.value(sign * eta[..., rows])
        return values

    def slopes(self, y: Numbers, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        gradient, hessian = np.zeros((2, *eta.shape))
        for (loss, sign), rows, share in self.sides(y):
            first, second = loss.slopes(sign * eta[..., rows])
            gradient[..., rows] -= sign * share * first
            hessian[..., rows] -= share * second
        return gradient, hessian

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return NonCanonicalLikelihood(description, self, rows)


class NonCanonicalBernoulli(NonCanonicalBinomial):
    outcome = Events


@dataclass
class NonCanonicalLikelihood(RowLikelihood, ConvexLoss):
    family: NonCanonicalBinomial

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        parts = (
            loss.curvature(
                sign * z[rows], sign * eta[rows], block.weight[rows] * share, radii, with_cubic
            )
            for block, z, eta in self.rows.whitened(frame)
            for (loss, sign), rows, share in self.family.sides(block.y)
        )
        return Curvature.zero(frame.basis.shape[1], radii, with_cubic).plus(parts)
