"""The rules for a family that has a compiled loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mcfusion_core.groups import intercept_kernels, slope_kernels
from mcfusion_core.groups.compiled_rows import CompiledRows
from mcfusion_core.groups.numpy_rule import NumpyHermite
from mcfusion_core.groups.quadrature import hermite_nodes
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector


@dataclass(frozen=True)
class _InterceptRule:
    rows: CompiledRows

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        return intercept_kernels.draw_intercepts(self.rows, points, generator).T


class Trapezoid(_InterceptRule):
    """Right to rounding error, or else NaN."""

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        return intercept_kernels.trapezoid_log_integrals(self.rows, points)


@dataclass(frozen=True)
class InterceptHermite(_InterceptRule):
    order: int

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        nodes, log_weights = hermite_nodes(self.order, 1)
        return intercept_kernels.hermite_log_integrals(self.rows, points, nodes, log_weights)


@dataclass(frozen=True)
class SlopeHermite(NumpyHermite):
    """For any terms. Only the integrals are compiled."""

    rows: CompiledRows

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        q = roots.shape[1]
        flat_roots, nodes = roots.reshape(len(points), q * q), hermite_nodes(self.order, q)
        return slope_kernels.log_integrals(self.rows, points, flat_roots, *nodes)
