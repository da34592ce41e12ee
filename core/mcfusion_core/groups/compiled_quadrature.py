"""Compiled Gauss-Hermite quadrature, for logistic, ordinal, Poisson and negative binomial rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups import intercept_kernels, slope_kernels
from mcfusion_core.groups.quadrature import QuadratureLikelihood, hermite_rule
from mcfusion_core.groups.rows import GroupedRows, zero_outside_support
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector

# Roughly what a merged row costs for each effect, in rows of a model without groups; and a group.
_ROW_COST, _GROUP_COST = 2, 6


class CompiledQuadrature(QuadratureLikelihood):
    def __init__(
        self, description: Description, family: RowFamily, groups: GroupedRows, loss: int
    ) -> None:
        """`loss` is the family's, as `intercept_kernels` numbers them."""
        merged = _compiled_rows(family, groups)
        if not family.linear_in_outcome:
            merged = _merged(merged)
        rows, self._slopes = merged.rows, np.ascontiguousarray(merged.slopes)
        self._rows = loss, rows.design, rows.offset, rows.weight, rows.response, merged.starts
        self._intercepts = groups.factor.is_intercept
        self._first_scale = rows.design.shape[1]
        self._offsets_term = float(rows.response @ rows.offset)
        size = (_ROW_COST * len(rows) + _GROUP_COST * len(groups)) * len(groups.factor.terms) ** 2
        super().__init__(replace(description, size=size, row_cost=1.0), family, groups)

    @np.errstate(all="ignore")
    def log_density_at_order(self, points: Matrix, order: int) -> Vector:
        points, q = np.ascontiguousarray(points), self._slopes.shape[1]
        (nodes, log_weights), first = hermite_rule(order, q), self._first_scale
        last = first + len(self.family.scales)
        roots = self.groups.factor.cholesky(points[:, last:])
        if self._intercepts:
            rule = nodes.ravel(), log_weights
            values = intercept_kernels.hermite_log_integrals(*self._rows, points, *rule)
            values += self._offsets_term
        else:
            place = self._slopes, points, roots.reshape(len(points), q * q)
            values = slope_kernels.log_integrals(*self._rows, *place, nodes, log_weights)
        if (extras := points[:, self.groups.rows.design.shape[1] : last]).size:
            values += self._normaliser(extras)
        return zero_outside_support(values, points[:, first : last + q], roots)

    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        if not self._intercepts:
            return super().draw_effects(points, generator)
        points = np.ascontiguousarray(points)
        return intercept_kernels.draw_intercepts(*self._rows, points, generator).T


def _compiled_rows(family: RowFamily, groups: GroupedRows) -> GroupedRows:
    rows, source = family.compiled_rows(groups.rows)
    starts = source.searchsorted(groups.starts)
    return replace(groups, rows=rows, slopes=groups.slopes[source], starts=starts)


def _merged(groups: GroupedRows) -> GroupedRows:
    """Rows of a group that differ only in their total outcome become one."""
    rows = groups.rows
    table = np.column_stack([groups.codes, rows.design, rows.offset, groups.slopes])
    # Any key that equal rows share will do, since neighbours are then compared in full.
    order = np.lexsort([(table * np.cos(np.arange(table.shape[1]))).sum(1), groups.codes])
    firsts = np.flatnonzero(np.diff(table[order], axis=0, prepend=np.nan).any(1))
    totals = (np.add.reduceat(x[order], firsts) for x in (rows.weight, rows.response))
    kept = order[firsts]
    merged = Observations(rows.design[kept], rows.offset[kept], *totals)
    return replace(
        groups, rows=merged, slopes=groups.slopes[kept], starts=firsts.searchsorted(groups.starts)
    )
