"""The constants of rescalings, polynomials and splines, as the pooled rows would give them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.formula.expressions import (
    RESCALINGS,
    Expression,
    FormulaError,
)
from mcfusion_workers.kinds.regression.messages import ColumnSummary, SummariseColumn


@dataclass(frozen=True)
class PooledColumn:
    """What a transform is applied to, at all the owners that have it."""

    executor: Executor
    owners: Sequence[int]
    request: SummariseColumn

    def ask(self, **parts: Any) -> list[ColumnSummary]:
        return self.executor.ask(self.owners, replace(self.request, **parts))


def agree_constants(node: Expression, column: PooledColumn) -> Any:
    if node.op in RESCALINGS:
        return _rescaling(node, column)
    if node.op != "poly":
        return _spline(node, column)
    if node.options.get("raw"):
        return None
    return _recurrence(node, column, node.options.get("degree", 1))


def describe_constants(node: Expression, constants: Any) -> str | None:
    if node.op in RESCALINGS:
        divided = "" if node.op == "center" else f" and divides by {constants[1]:.8g}"
        return f"{quoted(node.text)} subtracts the pooled mean {constants[0]:.8g}{divided}."
    if node.op == "poly":
        return constants and f"{quoted(node.text)} is orthonormal over the pooled rows."
    knots = [constants["lower_bound"], *constants["knots"], constants["upper_bound"]]
    return f"{quoted(node.text)} has its ends and knots at {', '.join(f'{k:.8g}' for k in knots)}."


def _rescaling(node: Expression, column: PooledColumn) -> tuple[float, float]:
    (mean, *_), norms = _recurrence(node, column, int(node.op != "center"))
    if node.op == "center":
        return mean, 1.0
    return mean, math.sqrt(norms[1] / (norms[0] - (node.op == "scale")))


def _recurrence(
    node: Expression, column: PooledColumn, degree: int
) -> tuple[list[float], list[float]]:
    """Stieltjes' procedure. Its first steps are the count, the mean and the sum of squares."""
    centres: list[float] = []
    norms: list[float] = []
    for step in range(degree + 1):
        sums = [x.recurrence for x in column.ask(recurrence=(centres, norms)) if x.recurrence]
        norm, moment = map(math.fsum, zip(*sums, strict=True))
        # What rounding leaves of a polynomial that is zero at every row.
        variance = norms[1] / norms[0] if step > 1 else 0.0
        noise = norms[-1] * (1e-26 * centres[0] ** 2 + 1e-20 * variance) if step else 0.0
        if not noise < norm < math.inf:
            raise FormulaError(
                f"{quoted(node.text)} needs more distinct values than the pooled rows have; "
                "remove the term or lower its degree"
            )
        centres, norms = [*centres, moment / norm], [*norms, norm]
    return centres, norms


def _spline(node: Expression, column: PooledColumn) -> dict[str, Any]:
    options, name = node.options, quoted(node.text)
    df, knots = options.pop("df", None), options.get("knots")
    if node.op != "bs" and not knots:
        raise FormulaError(
            f"{name} would need every site's distinct values to place its knots; give "
            "`knots=[...]`, or use `bs`"
        )
    if df is not None and (knots is not None or df < options.get("degree", 3)):
        raise FormulaError(f"{name} needs either `knots` or a `df` of at least its degree")
    lower, upper = options.get("lower_bound", -math.inf), options.get("upper_bound", math.inf)
    replies = column.ask(
        ends=(lower == -math.inf, upper == math.inf),
        thresholds=[math.nextafter(min(lower, upper), -math.inf), upper, math.inf],
    )
    below, up_to_upper, rows = np.sum([reply.thresholds for reply in replies], axis=0)
    if outside := int(below + rows - up_to_upper):
        raise FormulaError(f"{outside:,} values lie outside the bounds of {name}; widen them")
    lower = min((x.ends[0] for x in replies if x.ends[0] is not None), default=lower)
    upper = max((x.ends[1] for x in replies if x.ends[1] is not None), default=upper)
    if knots is None:
        inner = df - options.get("degree", 3) if df and lower < upper else 0
        knots = _quantiles(column, np.linspace(0, 1, inner + 2)[1:-1], rows, lower, upper)
    knots = sorted(map(float, knots))
    if not (np.diff([lower, *knots, upper]) > 0).all():
        raise FormulaError(
            f"the knots of {name} must differ and lie between {lower:g} and {upper:g}; "
            "give `knots` that do, or a lower `df`"
        )
    return options | {"lower_bound": lower, "upper_bound": upper, "knots": knots}


def _quantiles(
    column: PooledColumn, levels: Vector, rows: float, lower: float, upper: float
) -> Vector:
    """Exactly as `np.quantile` gives them."""
    positions = levels * (rows - 1)
    ranks = np.concatenate([np.floor(positions), np.ceil(positions)])
    cell = math.nextafter(lower, -math.inf), upper
    # Two cuts of this many pieces leave a small part of a row in each, unless the values cluster.
    pieces = min(max(256, 4 * math.isqrt(int(rows))), 2**16)
    found = _order_statistics(column, ranks, cell, 0.0, pieces, cuts=2)
    below, above = np.split(found, 2)
    quantiles: Vector = below + (above - below) * (positions % 1)
    return quantiles


def _order_statistics(
    column: PooledColumn,
    ranks: Vector,
    cell: tuple[float, float],
    rows_below: float,
    pieces: int,
    cuts: int,
) -> Vector:
    """Those in one cell. It is cut so many times, and then owners list the values that are left."""
    if not len(ranks):
        return ranks
    if cuts <= 0:
        replies = column.ask(cells=[cell])
        listed = [values for reply in replies for values in reply.cells if values]
        if len(listed) == len(replies):
            values, counts = map(np.concatenate, zip(*listed, strict=True))
            order = np.argsort(values)
            places = (rows_below + counts[order].cumsum()).searchsorted(ranks, "right")
            return np.asarray(values[order][places])
    # Even steps in the value suit most columns, and even steps in asinh suit a long tail.
    steps = (
        np.linspace(*cell, pieces),
        np.sinh(np.linspace(math.asinh(cell[0]), math.asinh(cell[1]), pieces)),
    )
    edges = np.unique(np.concatenate(steps).clip(*cell))
    up_to = np.sum([x.thresholds for x in column.ask(thresholds=edges.tolist())], axis=0)
    ends, found = up_to.searchsorted(ranks, "right"), np.empty(len(ranks))

    def search(end: int) -> None:
        inner = float(edges[end - 1]), float(edges[end])
        found[ends == end] = _order_statistics(
            column, ranks[ends == end], inner, up_to[end - 1], pieces, cuts - 1
        )

    column.executor.together(*(partial(search, end) for end in np.unique(ends)))
    return found
