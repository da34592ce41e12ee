"""Times whose log is normal, with the mean η and the sd sigma. The median time is exp(η)."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator

from mcfusion_core.families.gaussian import NORMAL_ERRORS
from mcfusion_core.glm.censoring import TimeFamily
from mcfusion_core.numerics.arrays import Matrix


class Lognormal(TimeFamily):
    errors = NORMAL_ERRORS

    def expected(self, eta: Matrix, extras: Matrix) -> Matrix:
        return np.exp(eta + extras**2 / 2)

    def draw_errors(self, generator: Generator, shape: tuple[int, ...]) -> Matrix:
        return generator.standard_normal(shape)
