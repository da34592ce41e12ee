"""Whitened coordinates u, with z = origin + basis · u."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.arrays import Matrix, Vector

# Below this share of its largest, an eigenvalue of a correlation matrix is rounding error.
_SINGULAR = 1e-13


@dataclass(frozen=True)
class Frame:
    origin: Vector
    basis: Matrix

    @cached_property
    def inverse(self) -> Matrix:
        return np.ascontiguousarray(np.linalg.inv(self.basis), dtype=float)

    @cached_property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.basis)[1])

    def rows(self, columns: Sequence[int]) -> Frame:
        """The map from the same u to some of the parameters. It has no inverse."""
        return Frame(self.origin[list(columns)], self.basis[list(columns)])

    def to_z(self, u: Matrix) -> Matrix:
        return self.origin + _times(u, self.basis)

    def to_u(self, z: Matrix) -> Matrix:
        return _times(z - self.origin, self.inverse)


def _times(points: Matrix, matrix: Matrix) -> Matrix:
    # BLAS is slow on a single column.
    return points * matrix[0] if matrix.size == 1 else points @ matrix.T


def whitening(precision: Matrix, names: Sequence[str]) -> Matrix:
    """B with Bᵀ · precision · B = I, whatever the units of the parameters."""
    if loose := loose_names(precision, names):
        raise Improper(f"cannot be normalised, since it does not fall away in {', '.join(loose)}")
    scale = np.sqrt(np.diag(precision))
    root = np.linalg.cholesky(precision / np.outer(scale, scale))
    basis: Matrix = np.linalg.inv(root).T / scale[:, None]
    return basis


def loose_names(precision: Matrix, names: Sequence[str]) -> list[str]:
    """The parameters that take part in a direction with no positive curvature."""
    diagonal = np.diag(precision)
    loose = ~((diagonal > 0) & np.isfinite(precision).all(0))
    if not loose.any():
        correlation = precision / np.outer(diagonal**0.5, diagonal**0.5)
        with suppress(np.linalg.LinAlgError):
            # No eigenvalue is above d, so this settles the usual case at a tenth of the cost.
            np.linalg.cholesky(correlation - 10 * _SINGULAR * len(diagonal) * np.eye(len(diagonal)))
            return []
        values, vectors = np.linalg.eigh(correlation)
        loose = (np.abs(vectors[:, values < _SINGULAR * values[-1]]) > 1e-3).any(1)
    return [name for name, flagged in zip(names, loose, strict=True) if flagged]
