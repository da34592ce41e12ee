"""Exact order statistics in bounded memory, from a few passes over the rows.

Each wanted rank lies in a known interval. One pass samples the values in the intervals, and the
next ranks that sample, which narrows them. Once their values fit in memory, they are sorted.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.chunks import Chunks, blocks

HELD_VALUES = 2**20
"""Memory use is a small multiple of this many numbers."""


@dataclass(frozen=True)
class _Bracket:
    """An open interval of one column, and the wanted ranks whose values lie in it."""

    column: int
    ranks: Sequence[int]
    size: int
    below: int = 0
    """How many of the column's values come before it."""
    ends: tuple[float | None, float | None] = (None, None)

    def within(self, sorted_columns: Matrix) -> Vector:
        values, (lower, upper) = sorted_columns[self.column], self.ends
        first = None if lower is None else values.searchsorted(lower, "right")
        last = None if upper is None else values.searchsorted(upper, "left")
        return np.asarray(values[first:last])


def order_statistics(
    chunks: Chunks, shape: tuple[int, int], ranks: Sequence[int], held: int = HELD_VALUES
) -> Matrix:
    """What `np.sort(rows, axis=0)[ranks]` gives, where the rows together have this shape."""
    total, width = shape
    found: dict[tuple[int, int], float] = {}
    brackets = [_Bracket(column, ranks, total) for column in range(width)]
    generator = np.random.default_rng(0)  # It changes the work done, and never the answer.

    def sorted_blocks() -> Iterator[Matrix]:
        for block in blocks(chunks(), held):
            columns = np.ascontiguousarray(block.T)
            columns.sort()
            yield columns

    while brackets:
        candidates = sum(bracket.size for bracket in brackets)
        if candidates <= held:
            samples = _sample(sorted_blocks(), brackets, 1, generator)
            for bracket, values in zip(brackets, samples, strict=True):
                found |= {(r, bracket.column): values[r - bracket.below] for r in bracket.ranks}
            break
        # A rank's next bracket holds about two strides, so the second figure lets them all fit.
        stride = max(math.ceil(candidates / held), held // (4 * width * len(ranks)))
        samples = _sample(sorted_blocks(), brackets, stride, generator)
        counts = [np.zeros((2, len(pivots)), np.int64) for pivots in samples]
        for columns in sorted_blocks():
            for bracket, pivots, count in zip(brackets, samples, counts, strict=True):
                values = bracket.within(columns)
                count[0] += values.searchsorted(pivots, "left")
                count[1] += values.searchsorted(pivots, "right")
        brackets = [
            narrower
            for bracket, pivots, count in zip(brackets, samples, counts, strict=True)
            for narrower in _narrow(bracket, pivots, count, found)
        ]
    return np.array([[found[rank, column] for column in range(width)] for rank in ranks])


def _sample(
    sorted_blocks: Iterator[Matrix],
    brackets: Sequence[_Bracket],
    stride: int,
    generator: np.random.Generator,
) -> list[Vector]:
    """One in `stride` of each bracket's values, sorted."""
    parts: list[list[Vector]] = [[np.empty(0)] for _ in brackets]
    for columns in sorted_blocks:
        offsets = generator.integers(stride, size=len(brackets))
        for bracket, offset, part in zip(brackets, offsets, parts, strict=True):
            if len(values := bracket.within(columns)[offset::stride]):
                part.append(values.copy())
    return [np.sort(np.concatenate(part)) for part in parts]


def _narrow(
    bracket: _Bracket,
    pivots: Vector,
    counts: NDArray[np.int64],
    found: dict[tuple[int, int], float],
) -> Iterator[_Bracket]:
    """`counts` has how many of its values are under each pivot, and how many are not over it."""
    under, not_over = counts + bracket.below
    between: defaultdict[int, list[int]] = defaultdict(list)
    for rank in bracket.ranks:
        index = int(not_over.searchsorted(rank, "right"))
        if index < len(pivots) and under[index] <= rank:
            found[rank, bracket.column] = pivots[index]
        else:
            between[index].append(rank)
    for index, ranks in between.items():
        (lower, upper), start, stop = bracket.ends, bracket.below, bracket.below + bracket.size
        if index:
            lower, start = pivots[index - 1], int(not_over[index - 1])
        if index < len(pivots):
            upper, stop = pivots[index], int(under[index])
        yield _Bracket(bracket.column, ranks, stop - start, start, (lower, upper))
