"""A grouping factor: its terms, and the parameters of their distribution over the groups."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from mcfusion_core.numerics.arrays import Cube, IndexMatrix, Matrix
from mcfusion_core.numerics.compiling import kernel
from mcfusion_core.results.document import Role

INTERCEPT_TERM = "1"


@dataclass(frozen=True)
class GroupFactor:
    name: str
    blocks: tuple[tuple[str, ...], ...]
    """Its q terms. Those of one block are correlated."""

    @cached_property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for block in self.blocks for term in block)

    @property
    def is_intercept(self) -> bool:
        return self.terms == (INTERCEPT_TERM,)

    @property
    def sds(self) -> tuple[str, ...]:
        return tuple(f"{term}|{self.name}_sigma" for term in self.terms)

    @property
    def correlations(self) -> tuple[str, ...]:
        return tuple(f"{self.name}_cor[{a},{b}]" for a, b in self._pairs)

    @cached_property
    def parameters(self) -> tuple[str, ...]:
        return self.sds + self.correlations

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        return dict.fromkeys(self.sds, (0.0, math.inf)) | dict.fromkeys(
            self.correlations, (-1.0, 1.0)
        )

    @property
    def roles(self) -> dict[str, Role]:
        return {name: "scale" if name in self.sds else "correlation" for name in self.parameters}

    def effect_name(self, term: str, level: str) -> str:
        return f"{term}|{self.name}[{level}]"

    def cholesky(self, values: Matrix) -> Cube:
        """L with L · Lᵀ the covariance of a group's effects: (n, `parameters`) to (n, q, q).

        It holds NaN where the correlations are those of no matrix. So a density that is flat in
        them, and zero there, is LKJ(1).
        """
        return _roots(np.ascontiguousarray(values), self._places)

    @cached_property
    def _places(self) -> IndexMatrix:
        """The column that holds each correlation below the diagonal, or 0 if there is none."""
        terms, places = self.terms, np.zeros((len(self.terms),) * 2, np.int64)
        for column, (a, b) in enumerate(self._pairs, len(terms)):
            places[terms.index(b), terms.index(a)] = column
        return places

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return [pair for block in self.blocks for pair in combinations(block, 2)]


@kernel
def _roots(values: Matrix, places: IndexMatrix) -> Cube:
    q = len(places)
    roots = np.zeros((len(values), q, q))
    for n in range(len(values)):
        for a in range(q):
            rest = 1.0
            for b in range(a):
                total = values[n, places[a, b]] if places[a, b] else 0.0
                for k in range(b):
                    total -= roots[n, a, k] * roots[n, b, k]
                roots[n, a, b] = total / roots[n, b, b]
                rest -= roots[n, a, b] ** 2
            roots[n, a, a] = math.sqrt(rest) if rest > 0 else math.nan
        for a in range(q):
            for b in range(a + 1):
                roots[n, a, b] *= values[n, a]
    return roots
