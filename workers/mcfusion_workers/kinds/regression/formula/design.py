"""The design matrix: a recipe that all owners share, and following it on some rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.glm.design_matrix import DesignMatrix, assembled
from mcfusion_core.glm.family import Family
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.regression.formula.expressions import BASES, Expression
from mcfusion_workers.kinds.regression.formula.grouping import Grouping

Inputs = Mapping[Expression, NDArray[Any]]
"""One vector for each factor. Rows that agree in these have the same row of the design."""


@dataclass(frozen=True)
class Design:
    names: tuple[str, ...]
    blocks: Sequence[Sequence[tuple[Expression, Matrix | None]]]
    """Each is a product of factors. A categorical one comes with its coding, a row per level."""
    positions: Mapping[Expression, Mapping[str, int]]
    """For each categorical factor or outcome, the level of each label."""
    constants: Mapping[Expression, Any]
    family: Family
    """With the outcome's levels, if it has any."""
    slopes: Mapping[Grouping, Sequence[Design]] = field(default_factory=dict)
    """For each grouping, the design of each of its group terms."""
    formulas: Sequence[Design] = ()
    """If it joins the columns of several formulas, each one's. Only the coordinator has them."""

    @property
    def by_formula(self) -> Sequence[Design]:
        """The main formula comes first."""
        return self.formulas or [self]

    def matrix(self, inputs: Inputs, count: int) -> Matrix:
        matrix, start = np.empty((count, len(self.names))), 0
        for block in self.blocks if count else ():
            product = np.ones((count, 1))
            for node, coding in block:
                columns = self._columns(node, coding, inputs[node])
                # As in formulaic, the first factor's columns vary fastest.
                product = (columns[:, :, None] * product[:, None, :]).reshape(count, -1)
            matrix[:, start : start + product.shape[1]] = product
            start += product.shape[1]
        return matrix

    def compact_matrix(self, inputs: Inputs, count: int) -> DesignMatrix:
        """Sparse, if that is the smaller and quicker."""

        def part(rows: slice) -> Matrix:
            return self.matrix(
                {node: x[rows] for node, x in inputs.items()}, len(range(count)[rows])
            )

        return assembled(part, count)

    def _columns(self, node: Expression, coding: Matrix | None, values: NDArray[Any]) -> Matrix:
        if coding is not None:
            return coding.take(values, axis=0)
        return basis(node, self.constants[node], values)[1] if node.op in BASES else values[:, None]


def basis(node: Expression, constants: Any, x: Vector) -> tuple[list[int], Matrix]:
    """A polynomial's or spline's columns, and the numbers that formulaic gives them."""
    if node.op == "poly":
        degree = node.options.get("degree", 1)
        if constants is None:
            return list(range(degree)), x[:, None] ** np.arange(1, degree + 1)
        centres, norms = constants
        columns = np.column_stack(monic_polynomials(x, centres[:-1], norms)[1:])
        return list(range(1, degree + 1)), columns / np.sqrt(norms[1:])
    if node.op == "ns":
        columns = _natural_spline(x, **constants)
        return list(range(1, columns.shape[1] + 1)), columns
    from formulaic.transforms import TRANSFORMS  # Slow to import, and owners seldom need it.

    spline = TRANSFORMS[node.op](x, **constants)
    return list(spline), np.column_stack(list(spline.values()))


def _natural_spline(
    x: Vector, knots: Sequence[float], lower_bound: float, upper_bound: float
) -> Matrix:
    """R's basis: mixtures of B-splines that have no curvature at the ends, nor beyond."""
    from scipy.interpolate import BSpline

    every_knot = [*[lower_bound] * 4, *knots, *[upper_bound] * 4]
    but_first = np.eye(len(knots) + 4)[:, 1:]
    curvatures = BSpline(every_knot, but_first, 3)([lower_bound, upper_bound], nu=2)
    mixtures = np.linalg.qr(curvatures.T, mode="complete").Q[:, 2:]
    spline, inside = BSpline(every_knot, but_first @ mixtures, 3), x.clip(lower_bound, upper_bound)
    columns: Matrix = spline(inside) + (x - inside)[:, None] * spline(inside, nu=1)
    return columns


def basis_numbers(node: Expression, constants: Any) -> list[int]:
    anywhere = 0.0 if node.op == "poly" else constants["lower_bound"]
    return basis(node, constants, np.array([anywhere]))[0]


def monic_polynomials(x: Vector, centres: Sequence[float], norms: Sequence[float]) -> list[Vector]:
    polynomials = [np.ones_like(x)]
    for k, centre in enumerate(centres):
        before = norms[k] / norms[k - 1] * polynomials[k - 1] if k else 0.0
        polynomials.append((x - centre) * polynomials[k] - before)
    return polynomials
