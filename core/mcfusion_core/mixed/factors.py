"""A grouping factor: its terms, and the parameters of their distribution over the groups."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Matrix
from mcfusion_core.results.document import Role

INTERCEPT_TERM = "1"


@dataclass(frozen=True)
class GroupFactor:
    name: str
    blocks: tuple[tuple[str, ...], ...]
    """Its q terms. Those of one block are correlated."""

    @property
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

    @property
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
        terms, q = self.terms, len(self.terms)
        matrices = np.tile(np.eye(q), (len(values), 1, 1))
        for (a, b), column in zip(self._pairs, values[:, q:].T, strict=True):
            matrices[:, terms.index(b), terms.index(a)] = column
        return values[:, :q, None] * batched.cholesky(matrices)

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return [pair for block in self.blocks for pair in combinations(block, 2)]
