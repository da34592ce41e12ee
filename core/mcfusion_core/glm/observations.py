"""One owner's rows as numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.glm.design_matrix import DesignMatrix, dense, stacked
from mcfusion_core.numerics.arrays import Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame

_ROWS = 2**13


@dataclass(frozen=True)
class Observations:
    """Row i has the linear predictor η = design[i] · β + offset[i]. Identical rows are merged."""

    design: DesignMatrix
    """Shape (n, p). The other arrays have the shape (n,)."""
    offset: Vector
    weight: Vector
    """How many rows, or trials, each stands for."""
    response: Vector
    """The outcome of those rows; or their total, for a family that is `linear_in_outcome`.

    A survival outcome has several columns.
    """

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def vectors(self) -> list[Vector]:
        """The fields besides the design."""
        return [self.offset, self.weight, self.response]

    def take(self, rows: Indices | Mask | slice) -> Observations:
        if isinstance(rows, slice) and range(len(self))[rows] == range(len(self)):
            return self  # A slice of a sparse matrix is a slow copy.
        return Observations(self.design[rows], *(vector[rows] for vector in self.vectors))

    @staticmethod
    def joined(parts: Sequence[Observations]) -> Observations:
        vectors = map(np.concatenate, zip(*(x.vectors for x in parts), strict=True))
        return Observations(stacked([x.design for x in parts]), *vectors)

    def moved(self, move: Callable[[Sequence[NDArray[Any]]], list[NDArray[Any]]]) -> Observations:
        """The same rows, in the copies that `move` makes of all their arrays."""
        design: Any = self.design
        if isinstance(design, np.ndarray):
            return Observations(*move([design, *self.vectors]))
        arrays = move([design.data, design.indices, design.indptr, *self.vectors])
        return Observations(type(design)(tuple(arrays[:3]), design.shape), *arrays[3:])

    def dense(self) -> Observations:
        return replace(self, design=dense(self.design))

    def dense_blocks(self, size: int = _ROWS) -> Iterator[Observations]:
        return (self.take(own).dense() for own in self.blocks(size))

    def blocks(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self), size))

    def whitened(self, frame: Frame) -> Iterator[tuple[Observations, Matrix, Vector]]:
        """Blocks of rows, each with its directions zᵢ in the frame and its η at the origin."""
        for block in self.dense_blocks():
            yield block, block.design @ frame.basis, block.design @ frame.origin + block.offset
