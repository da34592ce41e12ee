"""An expression and its derivatives as one list of steps, run on arrays or on intervals."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import sympy

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.functions import Expr, symbol
from mcfusion_core.numerics.intervals import Interval, integer_power


class _Step(NamedTuple):
    operation: Any
    operands: tuple[int, ...]


class Program:
    """Each distinct sub-expression is computed once."""

    def __init__(self, outputs: Sequence[Expr], names: Sequence[str]) -> None:
        self._slots = {symbol(name): slot for slot, name in enumerate(names)}
        self._steps: list[_Step | float] = []
        self._outputs = [self._slot(output) for output in outputs]
        last_uses = {
            slot: position
            for position, step in enumerate(self._steps)
            if isinstance(step, _Step)
            for slot in step.operands
        }
        self._spent: list[list[int]] = [[] for _ in self._steps]
        for slot, position in last_uses.items():
            if slot not in self._outputs:
                self._spent[position].append(slot)

    def __len__(self) -> int:
        return len(self._steps)

    def _slot(self, expression: Expr) -> int:
        if expression not in self._slots:
            if expression.is_number:
                self._steps.append(_as_float(expression))
            else:
                self._steps.append(_Step(expression.func, tuple(map(self._slot, expression.args))))
            self._slots[expression] = len(self._slots)
        return self._slots[expression]

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """One array or interval for each name. An output that is constant comes as a float."""
        values = list(inputs)
        bounding = isinstance(values[0], Interval)
        for step, spent in zip(self._steps, self._spent, strict=True):
            if isinstance(step, float):
                values.append(step)
                continue
            args = [values[slot] for slot in step.operands]
            if step.operation is sympy.Add:
                values.append(reduce(operator.add, args))
            elif step.operation is sympy.Mul:
                values.append(reduce(operator.mul, args))
            elif step.operation is sympy.Pow:
                values.append((operator.pow if bounding else integer_power)(args[0], int(args[1])))
            else:
                values.append((step.operation.range if bounding else step.operation.value)(*args))
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _as_float(constant: Expr) -> float:
    value = float(constant)
    if constant != 0 and not sys.float_info.min < abs(value) < math.inf:
        raise InvalidInput(
            "a constant in a log density is beyond floating point; choose units nearer to one",
            "sub_posteriors",
        )
    return value


@lru_cache(maxsize=1024)
def program_of(expression: Expr, names: tuple[str, ...], order: int) -> Program:
    """Gives the value; then the gradient; then the Hessian row by row, as far as `order` asks."""
    symbols = [symbol(name) for name in names]
    outputs = [expression]
    if order >= 1:
        gradient = [derivative(expression, x) for x in symbols]
        outputs += gradient
    if order >= 2:
        d = range(len(names))
        outputs += [derivative(gradient[min(i, j)], symbols[max(i, j)]) for i in d for j in d]
    return Program(outputs, names)


@lru_cache(maxsize=65536)
def derivative(expression: Expr, x: Expr) -> Expr:
    """The chain rule with memory. SymPy's `diff` asks after zeros at each step, and is slower."""
    if expression.is_Atom:
        return sympy.Integer(expression == x)
    args = expression.args
    terms = []
    for position, arg in enumerate(args):
        if (inner := derivative(arg, x)) == 0:
            continue
        if expression.is_Add:
            terms.append(inner)
        elif expression.is_Mul:
            terms.append(sympy.Mul(*args[:position], inner, *args[position + 1 :]))
        elif expression.is_Pow:
            terms.append(args[1] * arg ** (args[1] - 1) * inner)
        else:
            terms.append(expression.fdiff(position + 1) * inner)
    return sympy.Add(*terms)
