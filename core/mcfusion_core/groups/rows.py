"""An owner's rows by group, and what a likelihood with group effects can tell of them."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse

from mcfusion_core.glm.observations import Observations
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector

_EXTREME_SCALE = 1e70
"""A scale beyond this, or below its inverse, cannot be squared twice."""
_BLOCK_ROWS = 2**11


class EffectLabel(NamedTuple):
    """One term's effect in one group."""

    factor: GroupFactor
    level: str
    term: str
    size: float
    """The group's rows, or its trials."""

    @property
    def name(self) -> str:
        return self.factor.effect_name(self.term, self.level)


def label_effects(factor: GroupFactor, levels: Sequence[str], sizes: Vector) -> list[EffectLabel]:
    return [
        EffectLabel(factor, level, term, size)
        for level, size in zip(levels, sizes.tolist(), strict=True)
        for term in factor.terms
    ]


class HasGroups(BaseSubPosterior, Protocol):
    @abstractmethod
    def effect_labels(self) -> list[EffectLabel]:
        """Of the m effects that this owner answers for. A group's terms are side by side."""

    @abstractmethod
    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        """One draw of them given each point: shape (n, d) to (n, m)."""


@dataclass(frozen=True)
class GroupedRows:
    """Whole groups of one factor. Group j has the rows starts[j] to starts[j + 1]."""

    factor: GroupFactor
    rows: Observations
    slopes: Matrix
    """What each row multiplies its group's effects by: shape (n, q)."""
    starts: Indices
    levels: Sequence[str]

    @staticmethod
    def of(
        factor: GroupFactor,
        rows: Observations,
        slopes: Matrix,
        codes: Indices,
        levels: Sequence[str],
    ) -> GroupedRows:
        """`codes` are positions in `levels`, and every level has a row."""
        order = np.argsort(codes, kind="stable")
        starts = np.searchsorted(codes[order], np.arange(len(levels) + 1))
        return GroupedRows(factor, rows.take(order), slopes[order], starts, levels)

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def codes(self) -> Indices:
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def sums(self, values: Matrix, axis: int = 0) -> Matrix:
        """Over each group's rows, which lie along that axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=axis)

    @cached_property
    def summing(self) -> tuple[Any, Any, Any]:
        """Sparse matrices that sum over each group's rows, by weight.

        The second does so once for each slope, and the third for each product of two.
        """
        products = [a * b for a in self.slopes.T for b in self.slopes.T]
        once, twice = (
            sparse.vstack([self._by_group(x * self.rows.weight) for x in columns], format="csr")
            for columns in (self.slopes.T, products)
        )
        return self._by_group(self.rows.weight), once, twice

    @cached_property
    def spreading(self) -> Any:
        """The sparse matrix from the effects, term by term, to what they add to each row's η."""
        return sparse.vstack([self._by_group(slope) for slope in self.slopes.T]).T.tocsr()

    def _by_group(self, values: Vector) -> Any:
        return sparse.csr_array((values, np.arange(len(values)), self.starts))

    @cached_property
    def blocks(self) -> list[GroupedRows]:
        """Views of about `_BLOCK_ROWS` rows each, or of one larger group."""
        count = len(self.rows)
        cuts = np.unique(self.starts.searchsorted([*range(0, count, _BLOCK_ROWS), count]))
        return [self.between(first, last) for first, last in pairwise(cuts.tolist())]

    def between(self, first: int, last: int) -> GroupedRows:
        """A view of the groups from `first` up to `last`, which it leaves out."""
        starts = self.starts[first : last + 1]
        rows = slice(starts[0], starts[-1])
        parts = self.rows.take(rows), self.slopes[rows], starts - starts[0]
        return GroupedRows(self.factor, *parts, self.levels[first:last])

    def effect_labels(self) -> list[EffectLabel]:
        return label_effects(self.factor, self.levels, self.sums(self.rows.weight))


def chunks(count: int, values_each: int, values: int = 2**15) -> Iterator[slice]:
    """Runs of points that have about so many values between them: few enough to stay in cache."""
    step = max(1, values // max(values_each, 1))
    return (slice(start, start + step) for start in range(0, count, step))


def zero_outside_support(values: Vector, scales: Matrix, roots: Cube) -> Vector:
    """−∞ where the correlations fit no matrix, or a scale is extreme."""
    extreme = (scales < 1 / _EXTREME_SCALE) | (scales > _EXTREME_SCALE)
    # A product, since NumPy is slow to reduce a short last axis. A NaN reaches the root's last row.
    outside = extreme @ np.ones(scales.shape[1], bool) | np.isnan(roots[:, -1, -1])
    return np.where(outside, -np.inf, values)
