"""Where and why a row's log likelihood is not a number."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mcfusion_core.expressions.functions import Expr
from mcfusion_core.expressions.likelihood.special import Beyond, IfElse, Requirement
from mcfusion_core.expressions.program import Program
from mcfusion_core.numerics.arrays import Mask, Vector

_BLOCK = 2**16


class Fault(NamedTuple):
    row: int
    """Its position in the columns."""
    cause: str
    names: list[str]
    """The columns and parameters in the part that is at fault."""


@np.errstate(all="ignore")
def first_fault(
    expression: Expr, columns: Mapping[str, Vector], point: Mapping[str, float]
) -> Fault | None:
    """Only parts that have values are looked at, so with no `point` it checks the data alone."""
    for start in range(0, len(next(iter(columns.values()))), _BLOCK):
        block = {name: values[start : start + _BLOCK] for name, values in columns.items()}
        search = _Search(block, point)
        faults = search.faults(expression, np.ones(search.size, bool), whole=True)
        # A broken requirement explains the NaN beside it.
        if found := min(faults, key=lambda x: x.cause.startswith("a part"), default=None):
            return found._replace(row=start + found.row)
    return None


class _Search:
    def __init__(self, columns: Mapping[str, Vector], point: Mapping[str, float]) -> None:
        self.size = len(next(iter(columns.values())))
        self._inputs = {**columns, **{name: np.array([x]) for name, x in point.items()}}

    def faults(self, part: Expr, counted: Mask, whole: bool) -> Iterator[Fault]:
        """The innermost first. An infinite part does no harm unless it is a `whole` term."""
        wrong = np.zeros(self.size, bool)
        if (values := self._values(part)) is not None:
            counted = wrong = counted & (~np.isfinite(values) if whole else np.isnan(values))
            if not wrong.any():
                return
        for arg, reached in zip(part.args, self._branches(part), strict=True):
            yield from self.faults(arg, counted & reached, whole and part.is_Add)
        if values is not None:
            row = int(wrong.argmax())
            cause = f"a part of the log likelihood is {values[row]}".replace("nan", "NaN")
            if isinstance(part, Requirement) and (found := self._values(part.args[0])) is not None:
                cause = part.complaint(found[row])
            yield Fault(row, cause, sorted(x.name for x in part.free_symbols))

    def _branches(self, part: Expr) -> list[Mask | bool]:
        """For each argument, the rows in which its value matters."""
        if isinstance(part, IfElse | Beyond) and (first := self._values(part.args[0])) is not None:
            chosen = first != 0 if isinstance(part, IfElse) else first >= 0
            return [True, chosen, ~chosen]
        return [True] * len(part.args)

    def _values(self, part: Expr) -> Vector | None:
        if any(x.name not in self._inputs for x in part.free_symbols):
            return None
        (values,) = Program([part], list(self._inputs))(list(self._inputs.values()))
        return np.broadcast_to(values, self.size)
