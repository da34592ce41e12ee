"""Successes of trials whose chance differs from row to row, by a beta distribution."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mcfusion_core.families.poisson import log_factorials
from mcfusion_core.glm.beta_shapes import BetaShapesFamily
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.outcomes import Successes
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.glm.stirling import remainder, remainder_slopes
from mcfusion_core.numerics.arrays import Matrix, Vector


class BetaBinomial(BetaShapesFamily):
    links = (LOGIT,)
    outcome = Successes
    row_cost = 7.0

    def likeliest_eta(self, y: Successes) -> Vector:
        successes, failures = self.sides(y)
        return np.log((successes + 0.5) / (failures + 0.5))

    def sides(self, y: Successes) -> tuple[Vector, Vector]:
        return y.values, y.trials - y.values

    def term(self, side: Vector, log_mean: Matrix, log_shape: Matrix) -> Matrix:
        """log(Γ(a + k) / Γ(a)) − k log φ + k, for k successes. It survives the binomial limit."""
        growth = _log_growth(side, log_shape)
        values: Matrix = (np.exp(log_shape) + (side - 0.5)) * growth + side * log_mean
        return values + (remainder(log_shape + growth) - remainder(log_shape))

    def term_slopes(
        self, side: Vector, log_mean: Matrix, log_shape: Matrix
    ) -> tuple[Matrix, Matrix]:
        growth = _log_growth(side, log_shape)
        pull, share = np.exp(log_shape) * growth, np.exp(-growth)
        before, after = remainder_slopes(log_shape), remainder_slopes(log_shape + growth)
        first = pull + (1 - share) / 2 + share * after[0] - before[0]
        bend = (1 - share) * (after[0] - 0.5) + share * after[1] - side
        return first, pull + share * bend - before[1]

    def normaliser(self, y: Successes, extras: Matrix) -> Matrix:
        return -self.term(y.trials, np.zeros_like(extras), -np.log(extras))

    def constant(self, y: Successes) -> Vector:
        successes, failures = map(log_factorials, self.sides(y))
        return log_factorials(y.trials) - successes - failures

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        chances = self.draw_shares(eta, extras, generator)
        return np.asarray(generator.binomial(np.asarray(trials, dtype=int), chances), dtype=float)


@np.errstate(divide="ignore")
def _log_growth(count: Vector, log_shape: Matrix) -> Matrix:
    """log((a + k) / a)."""
    return softplus(np.log(count) - log_shape)
