"""Linear algebra on many small matrices at once. The last axes are each matrix's own."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Stack = NDArray[np.float64]


def cholesky(matrices: Stack, least_pivot: float = -np.inf) -> Stack:
    """Lower factors, which hold NaN where a matrix is not positive definite.

    `least_pivot` is a known lower bound on the squared diagonal, which rounding must not cross.
    """
    root = np.zeros_like(matrices)
    for j in range(matrices.shape[-1]):
        column = matrices[..., j:, j].copy()
        for k in range(j):
            column -= root[..., j:, k] * root[..., j, k, None]
        column[..., 0] = np.maximum(column[..., 0], least_pivot)
        with np.errstate(invalid="ignore", divide="ignore"):
            root[..., j:, j] = column / np.sqrt(column[..., :1])
    return root


def solve_lower(root: Stack, vectors: Stack) -> Stack:
    """x with root · x = vectors."""
    x = np.zeros_like(root[..., 0] + vectors)
    for j in range(x.shape[-1]):
        known = np.einsum("...k,...k->...", root[..., j, :j], x[..., :j]) if j else 0.0
        x[..., j] = (vectors[..., j] - known) / root[..., j, j]
    return x


def solve_transposed(root: Stack, vectors: Stack) -> Stack:
    """x with rootᵀ · x = vectors. Of standard normals, it has the precision root · rootᵀ."""
    return solve_lower(root.swapaxes(-1, -2)[..., ::-1, ::-1], vectors[..., ::-1])[..., ::-1]


def half_log_determinant(root: Stack) -> Stack:
    """Of root · rootᵀ."""
    total: Stack = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    return total
