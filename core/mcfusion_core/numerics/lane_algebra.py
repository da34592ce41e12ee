"""Linear algebra on small matrices of `Lanes`. A q × q matrix is a table of q² rows, row by row."""

from __future__ import annotations

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import load, store


@helper
def factorise(matrix: Matrix, q: int) -> None:
    """Puts the Cholesky factor of I plus a semidefinite matrix in place of its lower triangle."""
    for a in range(q):
        for b in range(a + 1):
            total = load(matrix, a * q + b)
            for k in range(b):
                total -= load(matrix, a * q + k) * load(matrix, b * q + k)
            if a == b:
                # Rounding must not take a pivot below 1.
                store(matrix, a * q + a, lanes.sqrt(1.0 + lanes.maximum(total, 0.0)))
            else:
                store(matrix, a * q + b, total / load(matrix, b * q + b))


@helper
def solve_lower(root: Matrix, vector: Matrix) -> None:
    """In place."""
    q = len(vector)
    for a in range(q):
        total = load(vector, a)
        for k in range(a):
            total -= load(root, a * q + k) * load(vector, k)
        store(vector, a, total / load(root, a * q + a))


@helper
def solve_transposed(root: Matrix, vector: Matrix) -> None:
    q = len(vector)
    for a in range(q - 1, -1, -1):
        total = load(vector, a)
        for k in range(a + 1, q):
            total -= load(root, k * q + a) * load(vector, k)
        store(vector, a, total / load(root, a * q + a))
