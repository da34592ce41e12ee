"""Times whose log is logistic, about η with the scale sigma. The median time is exp(η)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from mcfusion_core.glm.censoring import Errors, Mirrored, TimeFamily
from mcfusion_core.glm.softplus import softplus
from mcfusion_core.numerics.arrays import Matrix


class _Density:
    def value(self, z: Matrix) -> Matrix:
        return 2 * softplus(z) - z

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        return np.tanh(z / 2), 2 * expit(z) * expit(-z)


@dataclass(frozen=True)
class _Above:
    def value(self, z: Matrix) -> Matrix:
        return softplus(z)

    def slopes(self, z: Matrix) -> tuple[Matrix, Matrix]:
        return expit(z), expit(z) * expit(-z)


class Loglogistic(TimeFamily):
    errors = Errors(_Density(), below=Mirrored(_Above()), above=_Above())

    def expected(self, eta: Matrix, extras: Matrix) -> Matrix:
        """It is infinite from a sigma of 1 up."""
        return np.where(extras < 1, np.exp(eta) / np.sinc(extras), np.inf)

    def draw_errors(self, generator: Generator, shape: tuple[int, ...]) -> Matrix:
        return generator.logistic(size=shape)
