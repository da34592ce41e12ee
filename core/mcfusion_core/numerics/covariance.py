"""The sds and correlations of a group's effects, at the predictors' means and at their zeros."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.numerics.arrays import Matrix

# Of a derivative by a complex step, which subtracts nothing and so may be tiny.
_STEP = 1e-30


@dataclass(frozen=True)
class CovarianceMap:
    """From the sds and correlations of q effects u to those of `weights` · u."""

    names: tuple[str, ...]
    """The q sds, and then the correlations."""
    pairs: tuple[tuple[int, int], ...]
    """The effects that each correlation joins. The weights mix no others."""
    weights: tuple[tuple[float, ...], ...]

    @cached_property
    def matrix(self) -> Matrix:
        return np.array(self.weights)

    @cached_property
    def inverse(self) -> CovarianceMap:
        weights = np.linalg.inv(self.matrix).tolist()
        return CovarianceMap(self.names, self.pairs, tuple(map(tuple, weights)))

    @property
    def correlations(self) -> tuple[str, ...]:
        return self.names[len(self.weights) :]

    @property
    def changed(self) -> set[str]:
        moved = (self.matrix != np.eye(len(self.matrix))).any(1).tolist()
        moved += [moved[a] or moved[b] for a, b in self.pairs]
        return {name for name, flag in zip(self.names, moved, strict=True) if flag}

    @np.errstate(all="ignore")
    def apply(self, values: Matrix) -> Matrix:
        """Shape (n, `names`). A point that stands for no covariance matrix is left as it is."""
        q, (a, b) = len(self.matrix), np.transpose(self.pairs)
        sds, correlations = (
            values[:, :q],
            np.tile(np.eye(q, dtype=values.dtype), (len(values), 1, 1)),
        )
        correlations[:, a, b] = correlations[:, b, a] = values[:, q:]
        covariances = (correlations * sds[:, None] * sds[..., None]).reshape(-1, q * q)
        # Not by BLAS, whose rounding depends on n: a correlation must round to ±1 always or never.
        mapped = np.einsum("ni,ij->nj", covariances, self._on_covariances).reshape(-1, q, q)
        sds = np.sqrt(np.diagonal(mapped, axis1=1, axis2=2))
        result = np.hstack([sds, mapped[:, a, b] / (sds[:, a] * sds[:, b])])
        valid = np.isfinite(result).all(1)
        if len(self.pairs) > 1:
            valid[valid] = np.linalg.eigvalsh(correlations[valid].real)[:, 0] > 0
        return np.where(valid[:, None], result, values)

    def pull_back(self, values: Matrix, slopes: Matrix) -> Matrix:
        """From a function's slopes in `apply(values)` to its slopes in `values`."""
        steps = 1j * _STEP * np.eye(len(self.names))
        rises = [(self.apply(values + step).imag * slopes).sum(1) for step in steps]
        pulled: Matrix = np.column_stack(rises) / _STEP
        return pulled

    @cached_property
    def _on_covariances(self) -> Matrix:
        return np.kron(self.matrix, self.matrix).T.astype(float)
