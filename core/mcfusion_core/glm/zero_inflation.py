"""A zero with the probability expit(ζ), and otherwise a count from another family.

With ℓ for that family's log probability, a count above zero has ℓ − softplus(ζ), and a zero has
ζ + softplus(ℓ − ζ) − softplus(ζ).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcfusion_core.glm.bounds.capabilities import LevelsOff
from mcfusion_core.glm.design_matrix import dense, gram
from mcfusion_core.glm.family import Parameter
from mcfusion_core.glm.links import LOG, LOGIT
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Counts
from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.glm.softplus import softplus, softplus_slopes, softplus_sums
from mcfusion_core.glm.submodels import Submodel, SubmodelFamily
from mcfusion_core.model.capabilities import Differentiable, HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion

# Rows, and rows times points, that are evaluated at once: few enough to stay in cache.
_ROWS, _VALUES = 2**10, 2**15
# Of central differences in an extra parameter, as a share of its distance from its nearest bound.
_STEP = 1e-5


@dataclass(frozen=True)
class ZeroInflated(SubmodelFamily):
    zi: str = "~ 1"

    counts: ClassVar[RowFamily]
    """Its `log_likelihood` must be the whole log probability of a zero."""
    links = (LOG,)
    outcome = Counts
    submodels = (Submodel(LOGIT, "zi"),)
    row_cost = 2.0

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.counts.parameters

    def constant(self, y: Counts) -> Vector | float:
        return self.counts.constant(y)

    def log_probability(self, y: Counts, eta: Cube, extras: Matrix) -> Matrix:
        counted, zeta = self.counts.log_probability(y, eta[..., 0], extras), eta[..., 1]
        return np.where(y.values == 0, np.logaddexp(zeta, counted), counted) - softplus(zeta)

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return ZeroInflatedLikelihood(description, self, rows)

    def expected(self, eta: Cube, extras: Matrix) -> Matrix:
        mean: Matrix = self.counts.expected(eta[..., 0], extras) * expit(-eta[..., 1])
        return mean

    def draw(self, eta: Cube, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        drawn = self.counts.draw(eta[..., 0], extras, generator, trials)
        assert drawn is not None
        return np.where(generator.random(drawn.shape) < expit(eta[..., 1]), 0.0, drawn)


class ZeroInflatedLikelihood(Differentiable, HasGradient, LevelsOff):
    def __init__(self, description: Description, family: ZeroInflated, rows: Observations) -> None:
        self.description, self._counts = description, family.counts
        width, is_zero = rows.design.shape[1], rows.y.values == 0
        self._main, self._zi = family.columns_by_formula(width)
        self._extras = width + np.arange(len(family.parameters))
        self._of_counts = np.append(self._main, self._extras)
        counted = replace(rows, design=rows.design[:, self._main])
        self._positives = RowLikelihood(description, family.counts, counted.take(~is_zero))
        self._zeros = counted.take(is_zero)
        self._inflation = replace(rows, design=rows.design[:, self._zi])
        self._zeros_inflation = self._inflation.take(is_zero)
        self._zeros_score = self._zeros.weight @ self._zeros_inflation.design

    @np.errstate(all="ignore")
    def log_density(self, points: Matrix) -> Vector:
        gamma, extras = points[:, self._zi], points[:, self._extras]
        values = self._positives.log_density(points[:, self._of_counts]) + gamma @ self._zeros_score
        for _, block, chunk in _tiles(self._inflation, len(points)):
            values[chunk] -= softplus_sums(block.design @ gamma[chunk].T, block.weight.copy())
        for span, block, chunk in _tiles(self._zeros, len(points)):
            odds = self._log_odds(span, block, points[chunk])[1]
            values[chunk] += softplus_sums(odds, block.weight.copy())
        return np.where(self._counts.outside_bounds(extras), -np.inf, values)

    @np.errstate(all="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        gamma, gradient = points[:, self._zi], np.empty_like(points)
        by_gamma = np.tile(self._zeros_score, (len(points), 1))
        by_counts, p = self._positives.gradient(points[:, self._of_counts]), len(self._main)
        for _, block, chunk in _tiles(self._inflation, len(points)):
            chances = softplus_slopes(block.design @ gamma[chunk].T).T
            by_gamma[chunk] -= chances * block.weight @ block.design
        for span, block, chunk in _tiles(self._zeros, len(points)):
            eta, odds = self._log_odds(span, block, points[chunk])
            shares, extras = softplus_slopes(odds).T * block.weight, points[chunk, self._extras]
            by_eta, *by_extras = (
                np.where(shares == 0, 0.0, shares * x) for x in self._scores(block, eta, extras)
            )
            by_gamma[chunk] -= shares @ self._zeros_inflation.take(span).design
            by_counts[chunk, :p] += by_eta @ block.design
            for j, slopes in enumerate(by_extras, p):
                by_counts[chunk, j] += slopes.sum(1)
        gradient[:, self._zi], gradient[:, self._of_counts] = by_gamma, by_counts
        return gradient

    @np.errstate(all="ignore")
    def expand(self, point: Vector) -> Expansion:
        """A zero weighs in among the counts by its chance of being one of them.

        The doubt about that adds the variance of its score to the Hessian (Louis, 1982).
        """
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        inflation, order = self._inflation, np.concatenate([self._of_counts, self._zi])
        zeta = inflation.design @ point[self._zi]
        gradient[self._zi] = self._zeros_score - (inflation.weight * expit(zeta)) @ inflation.design
        spread = inflation.weight * expit(zeta) * expit(-zeta)
        hessian[np.ix_(self._zi, self._zi)] = -gram(inflation.design, spread)
        parts = [self._positives]
        for span in self._zeros.blocks(8 * _ROWS):
            block = self._zeros.take(span)
            eta, odds = self._log_odds(span, block, point[None])
            shares = block.weight * expit(odds[:, 0])
            kept = shares != 0
            block = replace(block, weight=shares).take(kept)
            z = dense(self._zeros_inflation.take(span).design[kept])
            by_eta, *by_extras = self._scores(block, eta[:, kept], point[None, self._extras])
            scores = np.hstack([by_eta.T * dense(block.design), *(x.T for x in by_extras), -z])
            hessian[np.ix_(order, order)] += gram(scores, block.weight * expit(-odds[kept, 0]))
            gradient[self._zi] -= block.weight @ z
            parts.append(replace(self._positives, rows=block))
        for part in parts:
            if len(part.rows):
                expansion = part.expand(point[self._of_counts])
                gradient[self._of_counts] += expansion.gradient
                hessian[np.ix_(self._of_counts, self._of_counts)] += expansion.hessian
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def _log_odds(self, span: slice, zeros: Observations, points: Matrix) -> tuple[Matrix, Matrix]:
        """η of shape (points, n); and ℓ − ζ, the log odds that a zero is a count's, transposed."""
        eta = (zeros.design @ points[:, self._main].T).T + zeros.offset
        odds = self._zeros_inflation.take(span).design @ -points[:, self._zi].T
        odds += self._counts.log_likelihood(zeros.y, eta.copy("K"), points[:, self._extras]).T
        return eta, odds

    def _scores(self, zeros: Observations, eta: Matrix, extras: Matrix) -> Iterator[Matrix]:
        """ℓ's derivative in η, and then in each extra."""
        yield self._counts.slopes(zeros.y, eta, extras)[0]
        for axis, steps in zip(np.eye(extras.shape[1]), self._counts.room(extras).T, strict=True):
            shifts = np.outer(_STEP * steps, axis)
            above, below = (
                self._counts.log_likelihood(zeros.y, eta.copy("K"), extras + x)
                for x in (shifts, -shifts)
            )
            yield (above - below) / (2 * _STEP * steps[:, None])


def _tiles(rows: Observations, points: int) -> Iterator[tuple[slice, Observations, slice]]:
    """Blocks of rows, with their places, each with one run of the points after another."""
    for span in rows.blocks(_ROWS):
        block = rows.take(span)
        step = _VALUES // len(block) // 16 * 16
        yield from ((span, block, slice(start, start + step)) for start in range(0, points, step))
