"""A map of each parameter that takes out its skewness and heavy tails before a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mcfusion_core.numerics.arrays import Matrix, Vector

# Of the centre, the log of the unit, the skew and the tail. No tail is lighter than a normal's.
_LIMITS = [(-3.0, 3.0), (-2.0, 2.0), (-2.0, 2.0), (0.2, 1.0)]


@dataclass(frozen=True)
class Warp:
    """y = sinh(tail · asinh((z − centre) / unit) − skew), after Jones and Pewsey (2009)."""

    centre: Vector
    unit: Vector
    skew: Vector | float = 0.0
    tail: Vector | float = 1.0

    @staticmethod
    def linear(z: Matrix) -> Warp:
        low, middle, high = np.quantile(z, [0.16, 0.5, 0.84], axis=0)
        return Warp(middle, np.where(high > low, (high - low) / 2, np.ptp(z, axis=0)))

    @staticmethod
    def normalising(z: Matrix, weights: Vector) -> Warp:
        """Makes each column as nearly normal as it can, by maximum likelihood."""
        plain, weights = Warp.linear(z), weights / weights.sum()
        fits = [
            minimize(_loss, [0, 0, 0, 0.9], (column[:, None], weights), bounds=_LIMITS).x
            for column in plain.forward(z)[0].T
        ]
        centre, log_unit, skew, tail = np.transpose(fits)
        return Warp(plain.centre + plain.unit * centre, plain.unit * np.exp(log_unit), skew, tail)

    def forward(self, z: Matrix) -> tuple[Matrix, Vector]:
        """y, and log |dy/dz|."""
        u = (z - self.centre) / self.unit
        y = np.sinh(self.tail * np.arcsinh(u) - self.skew)
        return y, np.log(self.tail / self.unit * np.hypot(1, y) / np.hypot(1, u)).sum(1)

    def backward(self, y: Matrix) -> Matrix:
        z: Matrix = self.centre + self.unit * np.sinh((np.arcsinh(y) + self.skew) / self.tail)
        return z


def _loss(figures: Vector, column: Matrix, weights: Vector) -> float:
    y, log_slopes = Warp(figures[:1], np.exp(figures[1:2]), *figures[2:]).forward(column)
    variance = weights @ (y[:, 0] - weights @ y[:, 0]) ** 2
    return float(np.log(variance) / 2 - weights @ log_slopes)
