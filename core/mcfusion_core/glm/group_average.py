"""An expected outcome, averaged over the normal distribution of the groups' effects."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from mcfusion_core.numerics.arrays import Matrix, Vector

_MOST_NODES, _LOG2_POINTS = 80, 5


def nodes_needed(spreads: Sequence[Matrix]) -> int:
    """For Gauss-Hermite quadrature to about four digits. `spreads` are as in `shifts`."""
    sd = math.sqrt(np.max(sum(one**2 for one in spreads)))
    return math.ceil(min(3 + 4 * sd + 2 * sd**2, _MOST_NODES))


def shifts(spreads: Sequence[Matrix], nodes: int) -> Iterator[tuple[float, Matrix]]:
    """Weights and values of Σ spread · z, for independent standard normal z."""
    sd = np.sqrt(sum(one**2 for one in spreads))
    if sd.ndim == 2 or not sd[..., 1:].any():
        points, weights = _hermite(nodes)
        yield from ((weight, point * sd) for point, weight in zip(points, weights, strict=True))
    else:
        normals, stacked = _even_normals(len(spreads)), np.stack(spreads, axis=-1)
        yield from ((1 / len(normals), stacked @ z) for z in normals)


@cache
def _hermite(nodes: int) -> tuple[Vector, Vector]:
    points, weights = roots_hermitenorm(nodes)
    return points, weights / weights.sum()


@cache
def _even_normals(dimension: int) -> Matrix:
    """Where several predictors move: Sobol's points, with exactly a normal's first moments."""
    from scipy.stats.qmc import Sobol  # Slow to import.

    half = ndtri(Sobol(dimension, seed=0).random_base2(_LOG2_POINTS))
    points = np.vstack([half, -half])
    root = np.linalg.cholesky(points.T @ points / len(points))
    return np.asarray(np.linalg.solve(root, points.T).T, float)
