"""The likelihood of a model in which one factor's effects are integrated out, by any rule."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np

from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.rows import (
    EffectLabel,
    GroupedRows,
    HasGroups,
    chunks,
    zero_outside_support,
)
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector

Kind = Literal["hermite", "adaptive", "check"]
"""Gauss-Hermite; panels that adapt to any shape; or a finer rule of another kind, to check both."""
_ORDERS = (2, 3, 5, 7, 11, 17, 27, 43)
"""Of Gauss-Hermite rules: the nodes along each axis."""
_MOST_NODES = 4_000
_FIRST_ORDER = 3


class RuleCheck(NamedTuple):
    """A rule, and the sd and the mean of how far another differs from it in log density."""

    step: int
    order: int
    kind: Kind
    error: float
    shift: float


class Rule(Protocol):
    """One way to integrate over each group's effects. All rules give the same rows one integral.

    A point is the coefficients, the family's extras and then the factor's parameters. `roots` has
    each point's L, of shape (q, q): a group's effects are L · u, with u standard normal.
    """

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        """Of the rows' terms that depend on η, summed over the groups."""

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        """From their posterior given each point: shape (points, groups · q)."""


@dataclass
class IntegratedLikelihood(HasGroups):
    """A subclass adds what its rule can tell a method besides the density."""

    description: Description
    factor: GroupFactor
    labels: list[EffectLabel]
    rule: Rule
    groups: GroupedRows = field(init=False)

    def log_density(self, points: Matrix) -> Vector:
        return self.log_density_by(self.rule, points)

    @np.errstate(all="ignore")
    def log_density_by(self, rule: Rule, points: Matrix) -> Vector:
        """With the same constant under every rule, so that one can check another."""
        points, roots = self._with_roots(points)
        values = rule.log_integrals(points, roots) + self._normaliser(points)
        return zero_outside_support(values, points.take(self._scale_columns, 1), roots)

    def effect_labels(self) -> list[EffectLabel]:
        return self.labels

    @np.errstate(all="ignore")
    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        return self.rule.draw_effects(*self._with_roots(points), generator)

    def _normaliser(self, points: Matrix) -> Vector | float:
        """The terms that lie outside the integrals."""
        return 0.0

    def _with_roots(self, points: Matrix) -> tuple[Matrix, Cube]:
        roots = self.factor.cholesky(points[:, -len(self.factor.parameters) :])
        return np.ascontiguousarray(points), roots

    @cached_property
    def _scale_columns(self) -> list[int]:
        names, roles = self.description.parameters, self.description.roles
        return [column for column, name in enumerate(names) if roles[name] == "scale"]


class UsesQuadrature(BaseSubPosterior, Protocol):
    """Its log density has an error that a better rule makes smaller."""

    @abstractmethod
    def quadratures(self) -> Sequence[tuple[int, Kind]]:
        """The orders and kinds that it can afford, cheapest first."""

    @abstractmethod
    def log_density_at_order(
        self, points: Matrix, order: int, kind: Kind = "hermite"
    ) -> Vector: ...

    @abstractmethod
    def set_order(self, order: int, kind: Kind = "hermite") -> None:
        """Called while the job is planned."""

    @abstractmethod
    def order_in_use(self) -> tuple[int, Kind]: ...


class Rules(Protocol):
    """Those that suit one owner's rows."""

    def affordable(self) -> Sequence[tuple[int, Kind]]: ...

    def rule(self, order: int, kind: Kind) -> Rule: ...


def affordable_orders(q: int) -> list[int]:
    return [order for order in _ORDERS if order**q <= _MOST_NODES]


class QuadratureLikelihood(IntegratedLikelihood, UsesQuadrature):
    """Its rule is chosen while the job is planned."""

    def __init__(
        self, description: Description, family: RowFamily, groups: GroupedRows, rules: Rules
    ) -> None:
        rule = rules.rule(_FIRST_ORDER, "hermite")
        super().__init__(description, groups.factor, groups.effect_labels(), rule)
        self.family, self.groups, self.rules = family, groups, rules
        self.order: tuple[int, Kind] = _FIRST_ORDER, "hermite"
        self._extras = slice(groups.rows.design.shape[1], -len(self.factor.parameters))
        self._ungrouped = RowLikelihood(description, family, groups.rows)
        self._distinct_outcomes = len(self._ungrouped.distinct_outcomes[0])

    def quadratures(self) -> Sequence[tuple[int, Kind]]:
        return self.rules.affordable()

    def set_order(self, order: int, kind: Kind = "hermite") -> None:
        self.rule, self.order = self.rules.rule(order, kind), (order, kind)

    def order_in_use(self) -> tuple[int, Kind]:
        return self.order

    def log_density_at_order(self, points: Matrix, order: int, kind: Kind = "hermite") -> Vector:
        return self.log_density_by(self.rules.rule(order, kind), points)

    def log_density_by(self, rule: Rule, points: Matrix) -> Vector:
        outside = self.family.outside_bounds(points[:, self._extras])
        return np.where(outside, -np.inf, super().log_density_by(rule, points))

    def _normaliser(self, points: Matrix) -> Vector:
        extras, values = points[:, self._extras], np.zeros(len(points))
        if extras.size and self.labels:
            for chunk in chunks(len(points), self._distinct_outcomes, 2**16):
                values[chunk] = self._ungrouped.normaliser(extras[chunk])
        return values
