"""Likelihoods whose Gauss-Hermite rule is given its number of nodes while the job is planned."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from itertools import product
from typing import Protocol

import numpy as np

from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.groups.integrated import IntegratedLikelihood, Rule
from mcfusion_core.groups.rows import GroupedRows, chunks
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector

ORDERS = (2, 3, 5, 7, 11, 17, 27, 43)
"""Nodes along each axis."""
_MOST_NODES = 4_000
_FIRST_ORDER = 3


class UsesQuadrature(BaseSubPosterior, Protocol):
    """Its log density has an error that more nodes make smaller."""

    @abstractmethod
    def orders(self) -> Sequence[int]:
        """Those that it can afford, increasing."""

    @abstractmethod
    def log_density_at_order(self, points: Matrix, order: int) -> Vector: ...

    @abstractmethod
    def set_order(self, order: int) -> None:
        """Called once, while the job is planned."""


def affordable_orders(q: int) -> list[int]:
    return [order for order in ORDERS if order**q <= _MOST_NODES]


@cache
def hermite_nodes(order: int, q: int) -> tuple[Matrix, Vector]:
    """Nodes, and log weights for an integrand that includes the normal's exp(−u² / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    picks = np.array(list(product(range(order), repeat=q)))
    return nodes[picks], log_weights[picks].sum(1)


class QuadratureLikelihood(IntegratedLikelihood, UsesQuadrature):
    def __init__(
        self,
        description: Description,
        family: RowFamily,
        groups: GroupedRows,
        rule_of_order: Callable[[int], Rule],
    ) -> None:
        rule = rule_of_order(_FIRST_ORDER)
        super().__init__(description, groups.factor, groups.effect_labels(), rule)
        self.family, self.groups, self.rule_of_order = family, groups, rule_of_order
        self._extras = slice(groups.rows.design.shape[1], -len(self.factor.parameters))
        self._ungrouped = RowLikelihood(description, family, groups.rows)
        self._distinct_outcomes = len(self._ungrouped.distinct_outcomes[0])

    def orders(self) -> Sequence[int]:
        return affordable_orders(len(self.factor.terms))

    def set_order(self, order: int) -> None:
        self.rule = self.rule_of_order(order)

    def log_density_at_order(self, points: Matrix, order: int) -> Vector:
        return self.log_density_by(self.rule_of_order(order), points)

    def log_density_by(self, rule: Rule, points: Matrix) -> Vector:
        outside = self.family.outside_bounds(points[:, self._extras])
        return np.where(outside, -np.inf, super().log_density_by(rule, points))

    def _normaliser(self, points: Matrix) -> Vector:
        extras, values = points[:, self._extras], np.zeros(len(points))
        if extras.size and self.labels:
            for chunk in chunks(len(points), self._distinct_outcomes, 2**16):
                values[chunk] = self._ungrouped.normaliser(extras[chunk])
        return values
