"""Rows that arrive a chunk at a time, because all of them may not fit in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from mcfusion_core.numerics.arrays import Matrix

Chunks = Callable[[], Iterable[Matrix]]
"""Each call starts another pass over the same rows, as arrays of shape (n, d)."""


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
