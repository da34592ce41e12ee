"""Negative binomial rows with group intercepts, by compiled Gauss-Hermite quadrature."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mcfusion_core.glm.observations import Observations
from mcfusion_core.mixed import intercept_kernels as kernels
from mcfusion_core.mixed.groups import EXTREME_SCALE, EffectLabel, GroupedRows, HasGroups
from mcfusion_core.mixed.quadrature import FIRST_ORDER, ORDERS, UsesQuadrature, hermite_rule
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import WIDTH, Lanes, lane_kernel

# Roughly what a merged row costs, in rows of a model without groups; and a group.
_ROW_COST, _GROUP_COST = 2, 6
# From here on, Stirling's series for log Γ is right to 1e-12.
_STIRLING = 10


class NegativeBinomialIntercepts(HasGroups, UsesQuadrature):
    """The parameters are the coefficients, the dispersion and the intercepts' sd."""

    def __init__(self, description: Description, groups: GroupedRows) -> None:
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

    def log_density_at_order(self, points: Matrix, order: int) -> Vector:
        points, (nodes, log_weights) = np.ascontiguousarray(points), hermite_rule(order, 1)
        values = kernels.hermite_log_integrals(*self._rows, points, nodes.ravel(), log_weights)
        _add_normalisers(*self._outcomes, points, values)
        return values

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


@helper
def _stirling_remainder(x: Lanes) -> Lanes:
    inverse = 1.0 / x
    square = inverse * inverse
    return inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))


@lane_kernel
def _add_normalisers(outcomes: Vector, counts: Vector, points: Matrix, values: Vector) -> None:
    """Adds Σ count · log(Γ(y + r) / Γ(r)) over increasing outcomes y, and −∞ for an extreme scale.

    The form survives the Poisson limit, where r is huge.
    """
    table, d = lanes.table(points.shape[1]), points.shape[1]
    for first in range(0, len(points), WIDTH):
        lanes.gather(points, first, table)
        dispersion, sd = lanes.load(table, d - 2), lanes.load(table, d - 1)
        r, total, rising, done = 1.0 / dispersion, lanes.full(0.0), lanes.full(0.0), 0
        base = r + _STIRLING
        slope, remainder = lanes.log(base) - 1.0, _stirling_remainder(base)
        for k in range(len(outcomes)):
            while done < min(outcomes[k], _STIRLING):
                rising, done = rising + lanes.log(r + done), done + 1
            term, more = rising, outcomes[k] - _STIRLING
            if more > 0:
                term += (base + (more - 0.5)) * lanes.log1p(more / base) + more * slope
                term += _stirling_remainder(base + more) - remainder
            total += counts[k] * term
        least, most = lanes.minimum(dispersion, sd), lanes.maximum(dispersion, sd)
        total = lanes.where((least < 1 / EXTREME_SCALE) | (most > EXTREME_SCALE), -math.inf, total)
        for k in range(min(WIDTH, len(points) - first)):
            term_k = lanes.lane(total, k)
            values[first + k] = term_k if term_k == -math.inf else values[first + k] + term_k
