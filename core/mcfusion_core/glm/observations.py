"""One owner's rows as numbers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mcfusion_core.glm.design_matrix import DesignMatrix, dense, stacked
from mcfusion_core.glm.outcomes import Numbers, Totals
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
    outcome: Numbers
    """Of the family's kind; or `Totals`, if the family is `linear_in_outcome`."""

    def __len__(self) -> int:
        return len(self.weight)

    @property
    def vectors(self) -> list[Vector]:
        """The fields besides the design."""
        return [self.offset, self.weight, *self.outcome.vectors]

    @property
    def y(self) -> Numbers:
        """The outcome of one row or trial of those that each stands for, on average."""
        summed = isinstance(self.outcome, Totals)
        return Numbers(self.outcome.values / self.weight) if summed else self.outcome

    @property
    def totals(self) -> Vector:
        """The sum of the outcomes that each stands for."""
        summed = isinstance(self.outcome, Totals)
        return self.outcome.values if summed else self.outcome.values * self.weight

    def _with(self, design: DesignMatrix, offset: Vector, weight: Vector, *y: Vector) -> Self:
        return type(self)(design, offset, weight, type(self.outcome)(*y))

    def take(self, rows: Indices | Mask | slice) -> Observations:
        if isinstance(rows, slice) and range(len(self))[rows] == range(len(self)):
            return self  # A slice of a sparse matrix is a slow copy.
        return self._with(self.design[rows], *(vector[rows] for vector in self.vectors))

    @staticmethod
    def joined(parts: Sequence[Observations]) -> Observations:
        vectors = map(np.concatenate, zip(*(x.vectors for x in parts), strict=True))
        return parts[0]._with(stacked([x.design for x in parts]), *vectors)

    def moved(self, move: Callable[[Sequence[NDArray[Any]]], list[NDArray[Any]]]) -> Observations:
        """The same rows, in the copies that `move` makes of all their arrays."""
        design: Any = self.design
        if isinstance(design, np.ndarray):
            return self._with(*move([design, *self.vectors]))
        arrays = move([design.data, design.indices, design.indptr, *self.vectors])
        return self._with(type(design)(tuple(arrays[:3]), design.shape), *arrays[3:])

    def dense(self) -> Observations:
        return replace(self, design=dense(self.design))

    def dense_blocks(self, size: int = _ROWS) -> Iterator[Observations]:
        return (self.take(block).dense() for block in self.blocks(size))

    def blocks(self, size: int) -> Iterator[slice]:
        return (slice(start, start + size) for start in range(0, len(self), size))

    def whitened(self, frame: Frame) -> Iterator[tuple[Observations, Matrix, Vector]]:
        """Blocks of rows, each with its directions zᵢ in the frame and its η at the origin."""
        for block in self.dense_blocks():
            yield block, block.design @ frame.basis, block.design @ frame.origin + block.offset
