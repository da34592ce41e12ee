"""Rows that arrive a chunk at a time, because all of them may not fit in memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector

Chunks = Callable[[], Iterable[Matrix]]
"""Each call starts another pass over the same rows, as arrays of shape (n, d)."""
HELD_VALUES = 2**20
"""Memory use is a small multiple of this many numbers."""


def blocks(chunks: Iterable[Matrix], values: int) -> Iterator[Matrix]:
    """The same rows in new arrays of about this many values, cut alike however they arrive."""
    held: list[Matrix] = []
    size = 0
    for chunk in chunks:
        rows = max(1, values // max(1, chunk.shape[1]))
        while len(chunk):
            held.append(chunk[: rows - size])
            chunk, size = chunk[rows - size :], size + len(held[-1])
            if size == rows:
                block, held, size = np.concatenate(held), [], 0
                yield block
    if held:
        yield np.concatenate(held)


def evenly_spaced(chunks: Iterable[Matrix], shape: tuple[int, int], most: int) -> Matrix:
    """At most this many of the rows, whose shape is `shape` when they are all together."""
    total, width = shape
    count = min(most, total)
    wanted = np.arange(count) * total // max(count, 1)
    sample, start = np.empty((count, width)), 0
    for chunk in chunks:
        first, last = np.searchsorted(wanted, [start, start + len(chunk)])
        sample[first:last] = chunk[wanted[first:last] - start]
        start += len(chunk)
    if start < total:
        raise ValueError(f"expected {total} rows, and got {start}")
    return sample


def order_statistics(
    chunks: Chunks, shape: tuple[int, int], ranks: Sequence[int], held: int = HELD_VALUES
) -> Matrix:
    """What `np.sort(rows, axis=0)[ranks]` gives, where the rows together have this shape.

    Each wanted rank lies in a known interval. One pass samples the values in the intervals, and the
    next ranks that sample, which narrows them. Once their values fit in memory, they are sorted.
    """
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
