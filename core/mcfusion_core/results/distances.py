"""How far apart two samples are."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Vector


def integrated_absolute_distance(a: Vector, b: Vector) -> float:
    """½ ∫ |p − q| between the densities of two samples: 0 if they are equal, 1 if disjoint.

    The bins hold equal shares of the pooled draws, so the figure does not depend on the scale and
    heavy tails do it no harm. Noise alone gives about 0.8 · n^(−1/3) for two samples of size n.
    """
    bins = max(2, round(2 * min(len(a), len(b)) ** (1 / 3)))
    shares = np.linspace(0, 1, bins // 2 + 2)[1:-1]
    edges = np.unique(np.concatenate([np.quantile(a, shares), np.quantile(b, shares)]))
    p, q = (np.bincount(edges.searchsorted(x), minlength=len(edges) + 1) / len(x) for x in (a, b))
    return float(np.abs(p - q).sum() / 2)
