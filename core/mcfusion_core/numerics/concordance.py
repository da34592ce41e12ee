"""The pairs of rows that a risk score puts in the right order, in n log n steps."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Vector


def concordant_pairs(
    start: Vector, lower: Vector, upper: Vector, strata: Vector, ranks: Indices, weights: Vector
) -> Vector:
    """Their weight, with half for a tied score, and that of all the pairs that can be compared.

    A row's event lies between `lower` and `upper`. It is compared with the rows of its stratum that
    had started by `upper`, and are known to have outlasted it.
    """
    events = np.isfinite(upper)
    # At one time, rows with an exact event leave first, and others leave or start after the events.
    times = np.concatenate([start, lower, upper[events]])
    turns = np.concatenate([np.full(len(start), 2), 2 * (lower < upper), np.ones(events.sum())])
    rows = np.concatenate([np.arange(len(start))] * 2 + [np.flatnonzero(events)])
    changes = np.concatenate([weights, -weights, np.zeros(events.sum())])
    order = np.lexsort((turns, times, strata[rows]))
    changes, rows = changes[order], rows[order]
    asking, ranks = np.where(turns[order] == 1, weights[rows], 0.0), ranks[rows]
    pairs, concordant = asking @ changes.cumsum(), 0.0
    # From the highest bit down, rows that agree in the higher bits are side by side, in time order.
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_high = (ranks >> bit) & 1 == 1
        # Every row that starts also leaves, so each run's changes add up to zero.
        concordant += (asking * is_high) @ (changes * ~is_high).cumsum()
        order = np.concatenate([np.flatnonzero(~is_high), np.flatnonzero(is_high)])
        changes, asking, ranks = changes[order], asking[order], ranks[order]
    return np.array([concordant + asking @ changes.cumsum() / 2, pairs])
