"""Proportions with the mean μ = expit(η) and the precision φ = 1 / dispersion."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.special import logit

from mcfusion_core.glm.beta_shapes import BetaShapesFamily
from mcfusion_core.glm.links import LOGIT
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.stirling import remainder, remainder_slopes
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector


class Beta(BetaShapesFamily):
    links = (replace(LOGIT, of_outcome=logit),)
    row_cost = 4.0

    def demands(self, y: Numbers) -> dict[str, Mask]:
        outside = "is not between 0 and 1; `beta` is for proportions, so divide a percentage by 100"
        at_an_end = (
            "is impossible under `beta`, which is for proportions strictly between 0 and 1; for "
            "counts use `beta_binomial`, or move the ends inwards, as in `0.001 + 0.998 * y ~`"
        )
        return {
            outside: (y.values >= 0) & (y.values <= 1),
            at_an_end: (y.values != 0) & (y.values != 1),
        }

    def likeliest_eta(self, y: Numbers) -> Vector:
        return np.subtract(*self.sides(y))

    def sides(self, y: Numbers) -> tuple[Vector, Vector]:
        return np.log(y.values), np.log1p(-y.values)

    def term(self, side: Vector, log_mean: Matrix, log_shape: Matrix) -> Matrix:
        values: Matrix = np.exp(log_shape) * (side - log_mean) + log_shape / 2
        return values - remainder(log_shape)

    def term_slopes(
        self, side: Vector, log_mean: Matrix, log_shape: Matrix
    ) -> tuple[Matrix, Matrix]:
        """Of `term` plus the shape, which keeps more digits. The shapes' sum is free of η."""
        shape, (first, second) = np.exp(log_shape), remainder_slopes(log_shape)
        pull = shape * (side - log_mean)
        return pull + 0.5 - first, pull - shape - second

    def normaliser(self, y: Numbers, extras: Matrix) -> Matrix:
        values: Matrix = remainder(-np.log(extras)) + np.log(extras / (2 * np.pi)) / 2
        return values

    def constant(self, y: Numbers) -> Vector:
        return -np.add(*self.sides(y))

    def draw(self, eta: Matrix, extras: Matrix, generator: Generator, trials: Vector) -> Matrix:
        # A draw can round onto an end.
        shares = self.draw_shares(eta, extras, generator)
        return shares.clip(np.finfo(float).tiny, np.nextafter(1, 0))
