"""One of several ordered levels, by proportional odds: P(y ≤ k) = expit(threshold_k − η).

Since F(a) − F(b) = F(a) F(−b) (1 − exp(b − a)) for the logistic F, a row's loss is two logistic
losses and a term in the gap between its thresholds. All three are convex.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import expit

from mcfusion_core.families.binomial import log_one_minus_exp
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import Curvature, self_concordant_curvature
from mcfusion_core.glm.bounds.unimodal import UnimodalLoss
from mcfusion_core.glm.family import LevelledFamily, Threshold
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import OrderedLevels, Totals
from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily, RowLikelihood
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame


class GapLoss(UnimodalLoss):
    """−log(1 − e⁻ˣ) = Σ e⁻ᵏˣ / k, so every even derivative is positive and falls."""

    def value(self, x: Matrix) -> Matrix:
        return -log_one_minus_exp(np.maximum(x, 0))

    @np.errstate(over="ignore")
    def slopes(self, x: Matrix) -> tuple[Matrix, Matrix]:
        odds = 1 / np.expm1(x)
        return -odds, odds * (1 + odds)

    def third(self, x: Vector) -> Vector:
        first, second = self.slopes(x)
        return second * (2 * first - 1)


class Ordinal(LevelledFamily, RowFamily):
    links = (LOGIT,)
    outcome = OrderedLevels
    has_intercept = False
    has_convex_loss = True
    row_cost = 3.0
    compiled_loss = CompiledLoss.LOGISTIC

    @property
    def parameters(self) -> tuple[Threshold, ...]:
        count = len(self.levels)
        return tuple(
            Threshold(f"threshold[{below}|{above}]", prior_sd=2.5, start=math.log(k / (count - k)))
            for k, (below, above) in enumerate(pairwise(self.levels), 1)
        )

    def log_likelihood(self, y: OrderedLevels, eta: Matrix, extras: Matrix) -> Matrix:
        below, above = _either_side(y, extras)
        return -softplus(below - eta) - softplus(eta - above)

    def normaliser(self, y: OrderedLevels, extras: Matrix) -> Matrix:
        below, above = _either_side(y, extras)
        in_order = (np.diff(extras) > 0).all(axis=1, keepdims=True)
        return np.where(in_order, -GapLoss().value(above - below), -np.inf)

    def slopes(self, y: OrderedLevels, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        below, above = _either_side(y, extras)
        lower, higher = expit(below - eta), expit(eta - above)
        return lower - higher, -lower * expit(eta - below) - higher * expit(above - eta)

    def expected(self, eta: Matrix, extras: Matrix) -> Cube:
        chances: Cube = np.diff(expit(extras[:, None] - eta[..., None]), prepend=0.0, append=1.0)
        return chances

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return OrdinalLikelihood(description, self, rows)

    def compiled_rows(self, rows: Observations) -> tuple[Observations, Indices]:
        """A row is a success at the threshold below it and a failure at the one above.

        The coefficients of these logistic rows end with the thresholds.
        """
        count = len(self.levels) - 1
        sides = (rows.y.values[:, None] + [-1, 0]).astype(np.int64)
        source, above = np.nonzero((sides >= 0) & (sides < count))
        split = rows.take(source).dense()
        design = np.hstack([split.design, -np.eye(count)[sides[source, above]]])
        return replace(split, design=design, outcome=Totals(split.weight * (1 - above))), source


def _either_side(y: OrderedLevels, thresholds: Matrix) -> tuple[Matrix, Matrix]:
    """The thresholds below and above each row's level, which are infinite at the ends."""
    ends = np.full((len(thresholds), 1), np.inf)
    padded, level = np.hstack([-ends, thresholds, ends]), y.values.astype(np.int64)
    return padded.take(level, axis=1), padded.take(level + 1, axis=1)


@dataclass
class OrdinalLikelihood(RowLikelihood, ConvexLoss):
    family: Ordinal

    def expand(self, point: Vector) -> Expansion:
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        gaps, counts = self._gaps
        if (gaps @ point <= 0).any():
            return Expansion(-math.inf, gradient, hessian)
        for design, eta, weight in self._logistic_rows(point):
            pull = weight * expit(eta)
            gradient -= pull @ design
            hessian -= (design.T * (pull * expit(-eta))) @ design
        first, second = GapLoss().slopes(gaps @ point)
        gradient -= (counts * first) @ gaps
        hessian -= (gaps.T * (counts * second)) @ gaps
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def curvature(self, frame: Frame, radii: Vector, with_cubic: bool) -> Curvature:
        def derivatives() -> Iterator[tuple[Matrix, Vector, Vector]]:
            for design, eta, weight in self._logistic_rows(frame.origin):
                second = weight * expit(eta) * expit(-eta)
                yield design @ frame.basis, second, -second * np.tanh(eta / 2)

        # A level that has no row here still leaves no remainder where its gap may close.
        gaps, counts = self._gaps
        of_gaps = GapLoss().curvature(
            gaps @ frame.basis, gaps @ frame.origin, counts, radii, with_cubic
        )
        d = frame.basis.shape[1]
        of_rows = self_concordant_curvature(derivatives(), d, radii, with_cubic)
        return of_rows.plus([of_gaps])._replace(nanoseconds=self.description.work.nanoseconds)

    @cached_property
    def _gaps(self) -> tuple[Matrix, Vector]:
        """The map from the parameters to each inner level's gap, and the rows at that level."""
        p, levels = self.rows.design.shape[1], len(self.family.levels)
        counts = np.bincount(self.rows.y.values.astype(np.int64), self.rows.weight, levels)
        return np.diff(np.eye(p + levels - 1)[p:], axis=0), counts[1:-1].astype(float)

    def _logistic_rows(self, point: Vector) -> Iterator[tuple[Matrix, Vector, Vector]]:
        """Blocks of losses softplus(x): the slope of x in the parameters, x, and the weight."""
        for block in self.rows.dense_blocks():
            rows, _ = self.family.compiled_rows(block)
            sign = np.where(rows.totals > 0, -1.0, 1.0)
            design = sign[:, None] * rows.design
            yield design, design @ point + sign * rows.offset, rows.weight
