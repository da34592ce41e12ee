"""The columns of polynomials and splines, given the constants that the owners agreed on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_workers.kinds.regression.formula.expressions import (
    Expression,
)


def basis(node: Expression, constants: Any, x: Vector) -> tuple[list[int], Matrix]:
    """A polynomial's or spline's columns, and the numbers that formulaic gives them."""
    if node.op == "poly":
        degree = node.options.get("degree", 1)
        if constants is None:
            return list(range(degree)), x[:, None] ** np.arange(1, degree + 1)
        centres, norms = constants
        columns = np.column_stack(monic_polynomials(x, centres[:-1], norms)[1:])
        return list(range(1, degree + 1)), columns / np.sqrt(norms[1:])
    from formulaic.transforms import TRANSFORMS  # Slow to import, and owners seldom need it.

    spline = TRANSFORMS[node.op](x, **constants)
    return list(spline), np.column_stack(list(spline.values()))


def basis_numbers(node: Expression, constants: Any) -> list[int]:
    anywhere = 0.0 if node.op == "poly" else constants["lower_bound"]
    return basis(node, constants, np.array([anywhere]))[0]


def monic_polynomials(x: Vector, centres: Sequence[float], norms: Sequence[float]) -> list[Vector]:
    polynomials = [np.ones_like(x)]
    for k, centre in enumerate(centres):
        before = norms[k] / norms[k - 1] * polynomials[k - 1] if k else 0.0
        polynomials.append((x - centre) * polynomials[k] - before)
    return polynomials
