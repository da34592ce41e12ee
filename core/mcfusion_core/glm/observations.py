"""One owner's rows as numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

_ROWS = 2**13


@dataclass(frozen=True)
class Observations:
    """Row i has the linear predictor η = design[i] · β + offset[i]. Identical rows are merged."""

    design: Matrix
    """Shape (n, p). The other arrays have the shape (n,)."""
    offset: Vector
    weight: Vector
    """How many rows, or trials, each stands for."""
    response: Vector
    """The outcome of those rows; or their total, for a family that is `linear_in_outcome`.

    A survival outcome has several columns.
    """

    def __len__(self) -> int:
        return len(self.design)

    def arrays(self) -> list[Matrix]:
        return [getattr(self, one.name) for one in fields(self)]

    def take(self, rows: Indices | Mask | slice) -> Observations:
        return Observations(*(array[rows] for array in self.arrays()))

    @staticmethod
    def joined(parts: Sequence[Observations]) -> Observations:
        return Observations(*map(np.concatenate, zip(*(x.arrays() for x in parts), strict=True)))

    def blocks(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self), size))

    def whitened(self, frame: Frame) -> Iterator[tuple[Observations, Matrix, Vector]]:
        """Blocks of rows, each with its directions zᵢ in the frame and its η at the origin."""
        for block in map(self.take, self.blocks(_ROWS)):
            yield block, block.design @ frame.basis, block.design @ frame.origin + block.offset
