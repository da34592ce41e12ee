"""Exact order statistics in bounded memory, from a few passes over the rows.

Each wanted rank lies in a known interval. One pass samples the values in the intervals, and the
next ranks that sample, which narrows them. Once their values fit in memory, they are sorted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.chunks import Chunks, blocks

HELD_VALUES = 2**20
"""Memory use is a small multiple of this many numbers."""


def order_statistics(
    chunks: Chunks, shape: tuple[int, int], ranks: Sequence[int], held: int = HELD_VALUES
) -> Matrix:
    """What `np.sort(rows, axis=0)[ranks]` gives, where the rows together have this shape."""
    (total, width), wanted = shape, np.array(ranks)
    generator = np.random.default_rng(0)  # It changes the work done, and never the answer.
    # For each column and rank: the open interval that holds it, and how many values come before.
    # Its ends are equal once the value is known. NaN sorts last.
    lower, upper = (np.full((width, len(ranks)), end) for end in (-np.inf, np.nan))
    before, candidates = np.zeros(lower.shape, int), total * width

    def sorted_columns() -> Iterator[tuple[int, Vector]]:
        for block in blocks(chunks(), held):
            columns = np.ascontiguousarray(block.T)
            columns.sort()
            yield from enumerate(columns)

    def sample(stride: int) -> list[Vector]:
        """For each column, its intervals' ends and one in `stride` of the values within them."""
        parts = [[lower[j], upper[j]] for j in range(width)]
        for j, values in sorted_columns():
            starts, stops = values.searchsorted(lower[j], "right"), values.searchsorted(upper[j])
            offset = generator.integers(stride)
            spans = set(zip((starts + offset).tolist(), stops.tolist(), strict=True))
            parts[j].append(np.concatenate([values[start:stop:stride] for start, stop in spans]))
        return [np.sort(np.concatenate(part)) for part in parts]

    if candidates <= held:
        return np.column_stack([values[wanted] for _, values in sorted_columns()])
    while candidates > held:
        # A rank's next interval holds about two strides, so the second figure lets them all fit.
        pivots = sample(max(math.ceil(candidates / held), held // (4 * lower.size)))
        counts = [np.zeros((2, len(column)), int) for column in pivots]
        for j, values in sorted_columns():
            counts[j] += values.searchsorted(pivots[j]), values.searchsorted(pivots[j], "right")
        candidates = 0
        for j, (under, not_over) in enumerate(counts):
            above = not_over.searchsorted(wanted, "right")
            known = under[above] <= wanted
            below = np.where(known, above, above - 1)
            lower[j], upper[j], before[j] = pivots[j][below], pivots[j][above], not_over[below]
            gaps = np.unique(above[~known])
            candidates += int((under[gaps] - not_over[gaps - 1]).sum())
    # Counted from just past the lower end. A known value is that end itself.
    offsets = np.maximum(wanted - before, -1)
    return np.column_stack(
        [x[x.searchsorted(lower[j], "right") + offsets[j]] for j, x in enumerate(sample(1))]
    )
