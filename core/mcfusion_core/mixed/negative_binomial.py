"""Negative binomial rows with group intercepts, by compiled Gauss-Hermite quadrature."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcfusion_core.glm.families.negative_binomial import NegativeBinomial
from mcfusion_core.glm.observations import Observations
from mcfusion_core.mixed import intercept_kernels as kernels
from mcfusion_core.mixed.groups import (
    EffectLabel,
    GroupedRows,
    HasGroups,
    chunks,
    zero_outside_support,
)
from mcfusion_core.mixed.quadrature import FIRST_ORDER, ORDERS, UsesQuadrature, hermite_rule
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector

# Roughly what a merged row costs, in rows of a model without groups; and a group.
_ROW_COST, _GROUP_COST = 2, 6


class NegativeBinomialIntercepts(HasGroups, UsesQuadrature):
    """The parameters are the coefficients, the dispersion and the intercepts' sd."""

    def __init__(
        self, description: Description, family: NegativeBinomial, groups: GroupedRows
    ) -> None:
        self._family = family
        rows, merged = groups.rows, _merged(groups)
        self._labels, self._order = groups.effect_labels(), FIRST_ORDER
        own = merged.rows.design, merged.rows.offset, merged.rows.weight, merged.rows.response
        self._rows = kernels.NEGATIVE_BINOMIAL, *own, merged.starts
        outcomes, which = np.unique(rows.response, return_inverse=True)
        self._outcomes = outcomes, np.bincount(which, rows.weight).astype(float)
        size = _ROW_COST * len(merged.rows) + _GROUP_COST * len(groups) + len(outcomes) // 4
        self.description = replace(description, size=size)

    def orders(self) -> tuple[int, ...]:
        return ORDERS

    def set_order(self, order: int) -> None:
        self._order = order

    def log_density(self, points: Matrix) -> Vector:
        return self.log_density_at_order(points, self._order)

    @np.errstate(all="ignore")
    def log_density_at_order(self, points: Matrix, order: int) -> Vector:
        points, (nodes, log_weights) = np.ascontiguousarray(points), hermite_rule(order, 1)
        values = kernels.hermite_log_integrals(*self._rows, points, nodes.ravel(), log_weights)
        outcomes, counts = self._outcomes
        for own in chunks(len(points), len(outcomes)):
            values[own] += self._family.normaliser(outcomes, points[own, -2:-1]) @ counts
        return zero_outside_support(values, points[:, -2:], points[:, -1:, None].copy())

    def effect_labels(self) -> list[EffectLabel]:
        return self._labels

    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        return kernels.draw_intercepts(*self._rows, np.ascontiguousarray(points), generator).T


def _merged(groups: GroupedRows) -> GroupedRows:
    """Rows of a group that differ only in their outcome become one, which holds their total."""
    rows = groups.rows
    table = np.column_stack([groups.codes, rows.design, rows.offset])
    # Any key that equal rows share will do, since neighbours are then compared in full.
    order = np.lexsort([(table * np.cos(np.arange(table.shape[1]))).sum(1), groups.codes])
    firsts = np.flatnonzero(np.diff(table[order], axis=0, prepend=np.nan).any(1))
    totals = (np.add.reduceat(x[order], firsts) for x in (rows.weight, rows.weight * rows.response))
    kept = order[firsts]
    merged = Observations(rows.design[kept], rows.offset[kept], *totals)
    return replace(
        groups, rows=merged, slopes=groups.slopes[kept], starts=firsts.searchsorted(groups.starts)
    )
