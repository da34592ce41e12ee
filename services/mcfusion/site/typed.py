"""A site's rows under a typed likelihood. The rules hold for every part of the expression."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import sympy

from mcfusion.site.census import dropped_for_release
from mcfusion.site.policy import Policy
from mcfusion.site.rules import Leverage, check_rows, check_share, check_spread, is_small
from mcfusion_core.expressions.functions import Expr, symbol
from mcfusion_core.expressions.program import Program, derivative
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.likelihood.owner import LikelihoodShard, LikelihoodText, TypedLikelihood
from mcfusion_workers.kinds.shards.counts import RowCounts


@dataclass(eq=False, kw_only=True)
class TypedSiteShard(LikelihoodShard):
    policy: Policy
    for_operator: list[str] = field(default_factory=list)
    """Notes that may quote a cell, and so never leave."""

    def build(self, text: LikelihoodText) -> tuple[Description, RowCounts]:
        description, counts = super().build(text)
        self._row, policy = text.row, self.policy
        self.for_operator += description.notes
        check_rows(counts.kept, len(description.parameters), policy)
        for name, values in zip(self._row.columns, self._columns, strict=True):
            check_spread(quoted(name), values, policy)
        leverage = Leverage(np.column_stack(self._columns), policy)
        leverage.check("the columns' sum of squares in some direction", np.ones((1, counts.kept)))
        for values in self._by_row([*dict.fromkeys(self._parts_without_parameters())], []):
            self._check_shared("a part of `log_likelihood`", values)

        dropped, warnings = dropped_for_release(counts.dropped, policy)
        # Two counts could be differenced, so one leaves only if it says no more than the total.
        missing = {
            x: n for x, n in counts.missing.items() if n == dropped and not is_small(n, policy)
        }
        bounds = {name: ends for name, ends in text.parameters if name in description.parameters}
        outline = replace(description, bounds=bounds, digest="", notes=(), warnings=(*warnings,))
        cast(TypedLikelihood, self.likelihood).description = outline
        return outline, RowCounts(policy.site, counts.kept, dropped, 0, missing)

    @property
    def total_weight(self) -> float:
        return len(self._columns[0])

    def check_fit(self, point: Vector) -> None:
        for values in self._by_row(self._derivatives, list(point)):
            self._check_shared("the fit's slope or curvature in some parameter", values)

    def row_terms(self, points: Matrix) -> Matrix:
        (terms,) = self._whole([*self._columns, *points.T[:, :, None]])
        return np.broadcast_to(terms, (len(points), len(self._columns[0])))

    @cached_property
    def _columns(self) -> list[Vector]:
        return cast(TypedLikelihood, self.likelihood).unmerged_columns()

    @cached_property
    def _whole(self) -> Program:
        return Program([self._row.expression], [*self._row.columns, *self._row.parameters])

    @cached_property
    def _derivatives(self) -> list[Expr]:
        symbols = [symbol(name) for name in self._row.parameters]
        slopes = [derivative(self._row.expression, x) for x in symbols]
        return [*slopes, *map(derivative, slopes, symbols)]

    def _parts_without_parameters(self) -> Iterator[Expr]:
        parameters = {symbol(name) for name in self._row.parameters}
        for node in sympy.preorder_traversal(self._row.expression):
            if node.is_Add or node.is_Mul:
                node = node.func(*(x for x in node.args if not x.free_symbols & parameters))
            if node.free_symbols and not node.free_symbols & parameters:
                yield node

    @np.errstate(all="ignore")
    def _by_row(self, expressions: list[Expr], point: list[float]) -> list[Vector]:
        names = [*self._row.columns, *self._row.parameters[: len(point)]]
        outputs = Program(expressions, names)([*self._columns, *np.array(point)[:, None]])
        return [np.broadcast_to(values, len(self._columns[0])) for values in outputs]

    def _check_shared(self, what: str, values: Vector) -> None:
        """A branch that a row does not take may be undefined there."""
        finite = np.isfinite(values)
        check_spread(what, finite.astype(float), self.policy)
        if len(values := values[finite]):
            check_spread(what, values, self.policy)
            check_share(what, np.abs(values - np.median(values)), self.policy)
