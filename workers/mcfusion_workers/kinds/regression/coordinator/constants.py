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
from mcfusion_workers.kinds.regression.messages import ColumnSummary, CountBins, SummariseColumn

# Values 4% apart, at which owners count their rows before anything is known of a column's range.
_MAGNITUDES = 2.0 ** np.arange(-40, 40, 1 / 16)
_MOST_PIECES = 2**16


@dataclass(frozen=True)
class PooledColumn:
    """What a transform is applied to, at all the owners that have it."""

    executor: Executor
    owners: Sequence[int]
    request: SummariseColumn
    at_sites: bool
    """Some owners give no extreme and no quantile."""
    copies: int = 1
    """The imputed copies that the owners hold among them."""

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
        norm, moment = (math.fsum(x) / column.copies for x in zip(*sums, strict=True))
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
    degree = options.get("degree", 3) if node.op == "bs" else 1
    if node.op in ("cr", "cc") and not knots:
        raise FormulaError(
            f"{name} would need every site's distinct values to place its knots; give "
            "`knots=[...]`, or use `ns`"
        )
    if df is not None and (knots is not None or df < degree):
        raise FormulaError(f"{name} needs either `knots` or a `df` of at least its degree")
    lower, upper = options.get("lower_bound", -math.inf), options.get("upper_bound", math.inf)
    place = _from_histograms if column.at_sites else _from_quantiles
    lower, upper, placed = place(node, column, lower, upper, df - degree if df else 0)
    knots = sorted(knots or placed)
    if not (np.diff([lower, *knots, upper]) > 0).all():
        raise FormulaError(
            f"the knots of {name} must differ and lie between {lower:g} and {upper:g}; "
            "give `knots` that do, or a lower `df`"
        )
    return options | {"lower_bound": lower, "upper_bound": upper, "knots": knots}


def _from_histograms(
    node: Expression, column: PooledColumn, lower: float, upper: float, inner: int
) -> tuple[float, float, list[float]]:
    """The ends, where they are not stated, and so many knots at about even quantiles."""
    if math.isfinite(upper - lower) and not inner:
        return lower, upper, []
    request = CountBins(column.request.column, column.request.constants)
    histograms = [x for x in column.executor.ask(column.owners, request) if len(x.counts)]
    edges = np.unique(np.concatenate([x.edges for x in histograms]))
    up_to = sum(np.interp(edges, x.edges, np.append(0, x.counts.cumsum())) for x in histograms)
    lower = lower if math.isfinite(lower) else float(edges[0])
    upper = upper if math.isfinite(upper) else float(edges[-1])
    first, last = np.interp([lower, upper], edges, up_to)
    knots = np.interp(np.linspace(first, last, inner + 2)[1:-1], up_to, edges)
    return lower, upper, knots.round(3 - math.floor(math.log10(np.ptp(edges)))).tolist()


def _from_quantiles(
    node: Expression, column: PooledColumn, lower: float, upper: float, inner: int
) -> tuple[float, float, list[float]]:
    """As R places them."""
    name, knots = quoted(node.text), []
    grid = [*-_MAGNITUDES, 0.0, *_MAGNITUDES] if inner else []
    edges = np.unique([math.nextafter(lower, -math.inf), upper, math.inf, *grid])
    replies = column.ask(ends=(lower == -math.inf, upper == math.inf), thresholds=edges.tolist())
    up_to = np.sum([reply.thresholds for reply in replies], axis=0)
    before = up_to[edges < lower].max(initial=0)
    rows = up_to[edges == upper][0] - before
    # A natural spline goes on straight beyond its ends. As in R, only rows within them place knots.
    if (outside := int(up_to[-1] - rows)) and (node.op != "ns" or rows <= 0):
        raise FormulaError(f"{outside:,} values lie outside the bounds of {name}; widen them")
    lower = min((x.ends[0] for x in replies if x.ends[0] is not None), default=lower)
    upper = max((x.ends[1] for x in replies if x.ends[1] is not None), default=upper)
    if inner and lower < upper:
        # As `np.quantile` defines them.
        positions = before + np.linspace(0, 1, inner + 2)[1:-1] * (rows - 1)
        ranks = np.concatenate([np.floor(positions), np.ceil(positions)])
        edges = edges.clip(math.nextafter(lower, -math.inf), upper)
        below, above = np.split(_order_statistics(column, ranks, edges, up_to, cut=True), 2)
        knots = (below + (above - below) * (positions % 1)).tolist()
    return lower, upper, knots


def _order_statistics(
    column: PooledColumn, ranks: Vector, edges: Vector, up_to: Vector, cut: bool
) -> Vector:
    """Given the rows up to each edge. Owners list the values in each cell that holds a rank.

    A cell is first cut into pieces of about one row, if `cut` says so or it has too many values.
    """
    ends, found = up_to.searchsorted(ranks, "right"), np.empty(len(ranks))

    def search(end: int) -> None:
        cell, wanted = (float(edges[end - 1]), float(edges[end])), ranks[ends == end]
        listed = [] if cut else [reply.cells[0] for reply in column.ask(cells=[cell])]
        if listed and all(listed):
            values, counts = map(np.concatenate, zip(*filter(None, listed), strict=True))
            order = np.argsort(values)
            places = (up_to[end - 1] + counts[order].cumsum()).searchsorted(wanted, "right")
            found[ends == end] = values[order][places]
        else:
            pieces = np.linspace(*cell, int(np.clip(up_to[end] - up_to[end - 1], 16, _MOST_PIECES)))
            counts = np.sum([x.thresholds for x in column.ask(thresholds=pieces.tolist())], axis=0)
            found[ends == end] = _order_statistics(column, wanted, pieces, counts, cut=False)

    column.executor.together(*(partial(search, end) for end in np.unique(ends)))
    return found
