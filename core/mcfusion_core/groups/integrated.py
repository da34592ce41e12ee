"""The likelihood of a model in which one factor's effects are integrated out, by any rule."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.rows import EffectLabel, HasGroups, zero_outside_support
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector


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
