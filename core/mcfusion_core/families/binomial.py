"""Successes out of a known number of trials, by a logit, probit or complementary log-log link."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.optimize import brentq
from scipy.special import erfcx, expit, exprel, log_ndtr

from mcfusion_core.families.poisson import log_factorials
from mcfusion_core.glm.bounds.capabilities import BoundedCurvature, ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.glm.bounds.unimodal import UnimodalLoss
from mcfusion_core.glm.canonical import CanonicalFamily, CanonicalLikelihood
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import CLOGLOG, LOGIT, PROBIT, Link
from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Events, Numbers, Successes
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily, RowLikelihood
from mcfusion_core.glm.softplus import softplus, softplus_slopes, softplus_sums
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

# With fewer points, the compiled sums leave their vector units idle.
_FEWEST_POINTS = 8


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


class _AnyLinkBinomial(RowFamily):
    """What the binomial family is under any link. A row's `y` is its share of successes."""

    links = (LOGIT, PROBIT, CLOGLOG)
    outcome = Successes
    has_convex_loss = True
    linear_in_outcome = True

    def summarise(self, names: tuple[str, ...], rows: Observations) -> Moments:
        return replace(super().summarise(names, rows), events=float(rows.totals.sum()))

    def null_intercept(self, pooled: Moments) -> float:
        share = (pooled.events + 0.5) / (pooled.count + 1)
        eta = brentq(lambda eta: self.link.inverse(np.array(eta)) - share, -750, 50, xtol=1e-12)
        return float(eta) + super().null_intercept(pooled)

    def constant(self, y: Successes) -> Vector | float:
        if isinstance(y, Events):
            return 0.0
        failures = y.trials - y.values
        return log_factorials(y.trials) - log_factorials(y.values) - log_factorials(failures)

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        counts = generator.binomial(np.asarray(trials, dtype=int), self.link.inverse(eta))
        return np.asarray(counts, dtype=float)


class _NonCanonicalBinomial(_AnyLinkBinomial):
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
        return _NonCanonicalLikelihood(description, self, rows)


class _NonCanonicalBernoulli(_NonCanonicalBinomial):
    outcome = Events


@dataclass
class _NonCanonicalLikelihood(RowLikelihood, ConvexLoss):
    family: _NonCanonicalBinomial

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        parts = (
            loss.curvature(
                sign * z[rows], sign * eta[rows], block.weight[rows] * share, radii, with_cubic
            )
            for block, z, eta in self.rows.whitened(frame)
            for (loss, sign), rows, share in self.family.sides(block.y)
        )
        return Curvature.zero(frame.basis.shape[1], radii, with_cubic).plus(parts)


class Binomial(_AnyLinkBinomial, CanonicalFamily):
    compiled_loss = CompiledLoss.LOGISTIC

    @classmethod
    def under(cls, link: Link) -> type[Family]:
        if link == LOGIT:
            return cls
        return _NonCanonicalBinomial if cls.outcome is Successes else _NonCanonicalBernoulli

    def cumulant(self, eta: Matrix) -> Matrix:
        return softplus(eta)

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
