"""A log density to second order."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector


class Expansion(NamedTuple):
    """At one point: shapes (), (d,) and (d, d)."""

    value: float
    gradient: Vector
    hessian: Matrix

    @staticmethod
    def sum(parts: Sequence[Expansion]) -> Expansion:
        return Expansion(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]

    def embedded(self, columns: Sequence[int], d: int) -> Expansion:
        """As a function of d parameters, of which it has these."""
        gradient, hessian = np.zeros(d), np.zeros((d, d))
        gradient[columns], hessian[np.ix_(columns, columns)] = self.gradient, self.hessian
        return Expansion(self.value, gradient, hessian)
