"""Sums of expressions over a table's rows, at many points, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import sympy

from mcfusion_core.costs import Work
from mcfusion_core.expressions.functions import Expr, Primitive, symbol
from mcfusion_core.expressions.likelihood.special import (
    LogBeta,
    LogBetaCdf,
    LogGammaCdf,
    LogGammaSurvival,
    LogInverseCloglog,
)
from mcfusion_core.expressions.program import Program
from mcfusion_core.expressions.vocabulary import LogGamma, LogNormalCdf, NormalCdf
from mcfusion_core.numerics.arrays import Matrix, Vector

# Rows times points. Every step of a block then works within the processor's cache.
_BLOCK = 2**15
# What a step costs for one row, in rows of a regression. Most functions cost about one.
_ARITHMETIC = 0.06
_DEAR_FUNCTIONS = {
    **dict.fromkeys([LogGamma, LogNormalCdf, NormalCdf, LogInverseCloglog], 4),
    LogBeta: 15,
    **dict.fromkeys([LogGammaCdf, LogGammaSurvival, LogBetaCdf], 40),
}
_Block = tuple[list[Vector], Vector]
"""The columns of some rows, and their weights."""


class RowSums:
    """What depends on the rows alone, or on the point alone, is not computed for every pair.

    Each expression is split into terms: a factor of the parameters, times what is summed over rows.
    """

    def __init__(
        self, expressions: Sequence[Expr], parameters: Sequence[str], columns: Sequence[str]
    ) -> None:
        self._parameters = {symbol(name) for name in parameters}
        self._of_rows: dict[Expr, Expr] = {}
        self._of_point: dict[Expr, Expr] = {}
        terms = [[*map(self._factored, sympy.Add.make_args(x))] for x in expressions]
        summands = list(dict.fromkeys(summand for parts in terms for _, summand in parts))
        fixed = [x for x in summands if not x.free_symbols & self._parameters]
        varying = [x for x in summands if x not in fixed]

        hoisted = [self._hoisted(summand) for summand in varying]
        inputs = [x.name for x in (*self._of_rows.values(), *self._of_point.values())]
        self._for_rows = Program(list(self._of_rows), columns)
        self._for_points = Program(list(self._of_point), parameters)
        self._for_pairs, self._varying = Program(hoisted, inputs), len(varying)
        calls = sympy.Tuple(*hoisted).atoms(Primitive)
        self._row_cost = _ARITHMETIC * (len(self._for_pairs) + len(varying))
        self._row_cost += sum(_DEAR_FUNCTIONS.get(call.func, 1) for call in calls)
        self._once, self._fixed = Program(fixed, columns), len(fixed)

        sums = {summand: _placeholder("sum", k) for k, summand in enumerate([*fixed, *varying])}
        totals = [sympy.Add(*(factor * sums[x] for factor, x in parts)) for parts in terms]
        self._totals = Program(totals, [*parameters, *(x.name for x in sums.values())])

    def work(self, rows: int) -> Work:
        """Of one point."""
        return Work(rows=rows * self._row_cost, steps=len(self._for_points) + len(self._totals))

    @np.errstate(all="ignore")
    def over(self, columns: Sequence[Vector], weights: Vector) -> Callable[[Matrix], Matrix]:
        """The weighted sums over these rows, from points (n, d) to shape (n, expressions)."""
        cuts = [slice(start, start + _BLOCK) for start in range(0, len(weights), _BLOCK)]
        blocks = [([column[rows] for column in columns], weights[rows]) for rows in cuts]
        fixed = np.zeros(self._fixed)
        for cells, counts in blocks:
            fixed += [np.sum(values * counts) for values in self._once(cells)]
        return partial(self._at, blocks, list(fixed))

    @np.errstate(all="ignore")
    def _at(self, blocks: Sequence[_Block], fixed: Sequence[float], points: Matrix) -> Matrix:
        parameters = list(np.ascontiguousarray(points.T))
        of_points, sums = self._for_points(parameters), np.zeros((self._varying, len(points)))
        for block in blocks if self._varying else ():
            self._add_rows(sums, block, of_points)
        totals = self._totals([*parameters, *fixed, *sums])
        table = np.empty((len(points), len(totals)))
        for position, total in enumerate(totals):
            table[:, position] = total
        return table

    def _add_rows(self, sums: Matrix, block: _Block, of_points: Sequence[Vector]) -> None:
        cells, weights = block
        of_rows, count = self._for_rows(cells), _BLOCK // len(weights)
        # NumPy is quick only along the last axis, so that is the longer one.
        across_points = min(count, sums.shape[1]) > len(weights)
        if across_points:
            of_rows = [values[:, None] for values in of_rows]
        for start in range(0, sums.shape[1], count):
            some = slice(start, start + count)
            here = [x[some] if across_points else x[some, None] for x in of_points]
            pairs = self._for_pairs([*of_rows, *here])
            sums[:, some] += [weights @ x if across_points else x @ weights for x in pairs]

    def _factored(self, term: Expr) -> tuple[Expr, Expr]:
        factors = sympy.Mul.make_args(term)
        outside, inside = sympy.sift(factors, self._has_no_column, binary=True)
        return sympy.Mul(*outside), sympy.Mul(*inside)

    def _has_no_column(self, expression: Expr) -> bool:
        return bool(expression.free_symbols <= self._parameters)

    def _hoisted(self, expression: Expr) -> Expr:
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
