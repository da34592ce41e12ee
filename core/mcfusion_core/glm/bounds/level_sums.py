"""An owner's sums over the rows of each level of a factor, as that level's coefficient moves.

Row i of level j has its η moved by t_j + wᵢ · γ. docs/mathematics.md derives the bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcfusion_core.glm.bounds.curvature import PooledGrams, lengths
from mcfusion_core.glm.observations import Observations
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

_ROWS = 2**10

Cumulant = Callable[[Matrix], Matrix]
MeanAndVariance = Callable[[Matrix], tuple[Matrix, Matrix]]


class LevelGrid(NamedTuple):
    """For J levels with K knots each."""

    columns: Indices
    """Each level's column of the design, or −1 if it has none."""
    knots: Matrix
    """Increasing values of t: shape (J, K)."""
    typical: Matrix
    """The ends of the range in which t usually lies: shape (J, 2)."""


class LevelSums(NamedTuple):
    """Of the drop beyond its linear term. A cell lies between two knots."""

    drops: Matrix
    """At γ = 0 and each knot: shape (J, K)."""
    slopes: Matrix
    """Their derivatives in t."""
    scores: Cube
    """Their gradients in γ: shape (J, K, k)."""
    variation: Matrix
    """On each cell, Σ ‖wᵢ‖ times the rise in the row's slope: shape (J, K − 1)."""
    shortfalls: Matrix
    """On each cell, Σ ‖wᵢ‖² times how far the row's curvature falls below the one in `least`."""
    grams: Cube
    """Σ wᵢ wᵢᵀ times that curvature: shape (J, k, k)."""
    least: Cube
    """M at each radius of γ, with each row's least curvature over the typical range of its t."""
    worst_shares: Matrix
    """On each cell, the greatest share of that curvature which any row loses."""

    @staticmethod
    @np.errstate(over="ignore", invalid="ignore")
    def sum(parts: Sequence[LevelSums]) -> LevelSums:
        *added, shares = zip(*parts, strict=True)
        return LevelSums._make([*(np.sum(x, axis=0) for x in added), np.max(shares, axis=0)])


@np.errstate(over="ignore", invalid="ignore")
def level_sums(
    rows: Observations,
    cumulant: Cumulant,
    moments: MeanAndVariance,
    frame: Frame,
    grid: LevelGrid,
    radii: Vector,
) -> LevelSums:
    """For a canonical family whose variance is log-concave in η. `frame` maps γ to β."""
    (count, size), k = grid.knots.shape, frame.basis.shape[1]
    (drops, slopes), scores = np.zeros((2, count, size)), np.zeros((count, size, k))
    (variation, shortfalls, shares), grams = np.zeros((3, count, size - 1)), np.zeros((count, k, k))
    pooled, present = PooledGrams(k, radii), np.flatnonzero(grid.columns >= 0)
    for block in rows.dense_blocks(_ROWS):
        w, eta = block.design @ frame.basis, block.design @ frame.origin + block.offset
        members, which = np.nonzero(block.design[:, grid.columns[present]])
        assert len(np.unique(members)) == len(members), "a row has at most one of the levels"
        (mean, held), level = moments(eta), present[which]
        held = held.copy()
        held[members] = moments(eta[members, None] + grid.typical[level])[1].min(1, initial=np.inf)
        pooled.add(w, block.weight * held)
        w, eta, mean, held = (
            w[members],
            eta[members, None],
            mean[members, None],
            held[members, None],
        )
        summing = sparse.csr_array(
            (block.weight[members], (level, np.arange(len(members)))), shape=(count, len(members))
        )
        t, norms = grid.knots[level], lengths(w)[:, None]
        means, variances = moments(eta + t)
        rises = means - mean
        drops += summing @ (cumulant(eta + t) - cumulant(eta.copy()) - mean * t)
        slopes += summing @ rises
        for axis in range(k):
            scores[..., axis] += summing @ (rises * w[:, axis, None])
            grams[:, axis] += summing @ (held * w * w[:, axis, None])
        variation += summing @ (np.diff(rises) * norms)
        lost = np.maximum(held - np.minimum(variances[:, :-1], variances[:, 1:]), 0)
        shortfalls += summing @ (lost * norms**2)
        np.maximum.at(shares, level, lost / np.maximum(held, 1e-300))
    return LevelSums(drops, slopes, scores, variation, shortfalls, grams, pooled.least(), shares)
