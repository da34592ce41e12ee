"""Sums of expressions over a table's rows, at many points, a block at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from mcfusion_core.costs import Work
from mcfusion_core.expressions.functions import Expr, symbol
from mcfusion_core.expressions.program import Program
from mcfusion_core.numerics.arrays import Matrix, Vector

# Rows times points. Every step of a block then works within the processor's cache.
_BLOCK = 2**14
# Steps of arithmetic on a block that take as long as a row of a regression.
_STEPS_IN_A_ROW = 4


class RowSums:
    """What depends on the rows alone, or on the point alone, is not computed for every pair.

    Each expression is split into terms: a factor of the parameters, times what is summed over rows.
    """

    def __init__(
        self,
        expressions: Sequence[Expr],
        parameters: Sequence[str],
        columns: Mapping[str, Vector],
        weights: Vector,
    ) -> None:
        self._columns, self._weights = list(columns.values()), weights
        self._parameters = {symbol(name) for name in parameters}
        self._of_rows: dict[Expr, Expr] = {}
        self._of_point: dict[Expr, Expr] = {}
        terms = [[*map(self._factored, sympy.Add.make_args(x))] for x in expressions]
        summands = list(dict.fromkeys(summand for parts in terms for _, summand in parts))
        fixed = [x for x in summands if not x.free_symbols & self._parameters]
        varying = [x for x in summands if x not in fixed]

        hoisted = [self._hoisted(summand) for summand in varying]
        inputs = [x.name for x in (*self._of_rows.values(), *self._of_point.values())]
        self._for_rows = Program(list(self._of_rows), list(columns))
        self._for_points = Program(list(self._of_point), parameters)
        self._for_pairs, self._varying = Program(hoisted, inputs), len(varying)
        self._fixed_sums = self._sum_once(Program(fixed, list(columns)), len(fixed))

        sums = {summand: _placeholder("sum", k) for k, summand in enumerate([*fixed, *varying])}
        totals = [sympy.Add(*(factor * sums[x] for factor, x in parts)) for parts in terms]
        self._totals = Program(totals, [*parameters, *(x.name for x in sums.values())])

    @property
    def work(self) -> Work:
        """Of one point."""
        pairs = len(self._weights) * (len(self._for_pairs) + self._varying)
        return Work(rows=pairs / _STEPS_IN_A_ROW, steps=len(self._for_points) + len(self._totals))

    @np.errstate(all="ignore")
    def __call__(self, points: Matrix) -> Matrix:
        """Shape (n, d) to (n, expressions)."""
        parameters = list(np.ascontiguousarray(points.T))
        sums = np.zeros((self._varying, len(points)))
        if self._varying:
            of_points = self._for_points(parameters)
            for start in range(0, len(self._weights), _BLOCK):
                self._add_rows(sums, slice(start, start + _BLOCK), of_points)
        totals = self._totals([*parameters, *self._fixed_sums, *sums])
        return np.column_stack([np.broadcast_to(total, len(points)) for total in totals])

    def _add_rows(self, sums: Matrix, rows: slice, of_points: Sequence[Vector]) -> None:
        weights = self._weights[rows]
        of_rows = self._for_rows([column[rows] for column in self._columns])
        count = _BLOCK // len(weights)
        # NumPy is quick only along the last axis, so that is the longer one.
        across_points = min(count, sums.shape[1]) > len(weights)
        if across_points:
            of_rows = [values[:, None] for values in of_rows]
        for start in range(0, sums.shape[1], count):
            block = slice(start, start + count)
            here = [x[block] if across_points else x[block, None] for x in of_points]
            for total, values in zip(sums, self._for_pairs([*of_rows, *here]), strict=True):
                total[block] += weights @ values if across_points else values @ weights

    @np.errstate(all="ignore")
    def _sum_once(self, program: Program, count: int) -> Vector:
        sums = np.zeros(count)
        for start in range(0, len(self._weights), _BLOCK):
            rows = slice(start, start + _BLOCK)
            outputs = program([column[rows] for column in self._columns])
            sums += [np.sum(values * self._weights[rows]) for values in outputs]
        return sums

    def _factored(self, term: Expr) -> tuple[Expr, Expr]:
        factors = sympy.Mul.make_args(term)
        outside, inside = sympy.sift(factors, self._has_no_column, binary=True)
        return sympy.Mul(*outside), sympy.Mul(*inside)

    def _has_no_column(self, expression: Expr) -> bool:
        return bool(expression.free_symbols <= self._parameters)

    def _hoisted(self, expression: Expr) -> Any:
        """With a new symbol for each largest part that has only columns, or only parameters."""
        if expression.is_number:
            return expression
        if self._has_no_column(expression):
            return self._of_point.setdefault(expression, _placeholder("point", len(self._of_point)))
        if not expression.free_symbols & self._parameters:
            return self._of_rows.setdefault(expression, _placeholder("row", len(self._of_rows)))
        args = expression.args
        if expression.is_Add or expression.is_Mul:
            of_point, rest = sympy.sift(args, self._has_no_column, binary=True)
            mixed, of_rows = sympy.sift(rest, lambda x: x.has(*self._parameters), binary=True)
            args = [expression.func(*of_point), expression.func(*of_rows), *mixed]
        return expression.func(*map(self._hoisted, args))


def _placeholder(kind: str, number: int) -> Expr:
    """No name of a user's can hold a backtick."""
    return symbol(f"`{kind} {number}")
