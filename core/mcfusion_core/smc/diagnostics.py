"""How far the draws of `smc` can be trusted."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import IndexMatrix, Indices, Matrix, Vector

UNRELIABLE_K = 0.7
"""Above this Pareto k, importance sampling is unreliable (Vehtari et al. 2024)."""
# A variance from fewer families than this would itself be too noisy to report.
_MIN_FAMILIES = 200
# No weight below this multiple of the mean can dominate, whatever the shape of the tail.
_SAFE_WEIGHT_RATIO = 10.0


def pareto_k(values: Vector) -> float:
    """The shape of the upper tail, by Zhang and Stephens (2009). Moments of order 1/k diverge."""
    size = int(min(len(values) / 5, 3 * math.sqrt(len(values))))
    top = np.sort(values)[-size - 1 :]
    excess = top[1:] - top[0]
    if size < 5 or excess[size // 4] <= 0:
        return 0.0 if top[-1] <= 2 * top[0] else math.inf
    return float(fit_pareto(excess[None])[0][0])


def fit_pareto(excesses: Matrix) -> tuple[Vector, Vector]:
    """The shape and scale of a generalised Pareto distribution, for each sorted row."""
    size = excesses.shape[1]
    points = 30 + math.isqrt(size)
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excesses[:, -1:] + steps / (3 * excesses[:, [size // 4]])
    shapes = np.log1p(-grid[..., None] * excesses[:, None]).mean(2)
    rates = (softmax(size * (np.log(-grid / shapes) - shapes - 1), axis=1) * grid).sum(1)
    shape = np.log1p(-rates[:, None] * excesses).mean(1)
    return shape, -shape / rates


def weights_are_reliable(weights: Vector, max_k: float = UNRELIABLE_K) -> bool:
    """Whether importance weights have a Pareto k below `max_k`, or are all near their mean."""
    return bool(weights.max() < _SAFE_WEIGHT_RATIO * weights.mean() or pareto_k(weights) < max_k)


def effective_sizes(sums: Matrix, squares: Vector, counts: Vector, lineage: IndexMatrix) -> Vector:
    """For each parameter's mean, given each particle's count and sum of draws.

    Draws are dependent if they come from one particle, or from particles with one ancestor. So the
    variance is that between families (Chan and Lai 2013), traced back as far as leaves enough of
    them (Olsson and Douc 2019). Row s of `lineage` holds the ancestors before resampling s.
    """
    total = counts.sum()
    if total < _MIN_FAMILIES:
        return np.full(len(squares), total)
    mean = sums.sum(0) / total
    deviations, variance = sums - counts[:, None] * mean, squares / total - mean**2

    def concentration(families: Indices) -> float:
        return float(((np.bincount(families, counts) / total) ** 2).sum())

    def inflation(families: Indices) -> Vector:
        between = [(np.bincount(families, column) ** 2).sum() for column in deviations.T]
        ratio: Vector = (
            np.array(between) / (1 - concentration(families)) / (total * variance + 1e-300)
        )
        return ratio

    alone = np.arange(len(counts))
    oldest = next((row for row in lineage if concentration(row) < 1 / _MIN_FAMILIES), alone)
    sizes: Vector = total / np.maximum(1, np.maximum(inflation(alone), inflation(oldest)))
    return sizes


def centre_and_unit(x: Matrix) -> tuple[Vector, Vector]:
    """Measuring draws from this centre in this unit keeps their sums of squares accurate."""
    low, centre, high = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
    return centre, np.where(high > low, high - low, 1.0)
