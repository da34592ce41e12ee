"""From draws to the result document, in memory that does not grow with their number."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.chunks import HELD_VALUES, Chunks, blocks, order_statistics
from mcfusion_core.results.document import ParameterSummary, Plan, RunDescription, Seconds, Summary

PROBABILITIES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def summarise(
    plan: Plan, draws: Matrix | Chunks, counts: Mapping[str, int], seconds: Seconds, complete: bool
) -> Summary:
    """Counts whose names start with an underscore are a method's own, and are left out."""
    chunks: Chunks = draws if callable(draws) else lambda: [draws]
    fields = plan.model_dump(include=set(RunDescription.model_fields))
    fields["diagnostics"] |= {name: n for name, n in counts.items() if not name.startswith("_")}
    total, parameters = summarise_columns(chunks, plan.names, plan.ess)
    for name, error in plan.fit_error.items():
        parameters[name].fit_error = error
    return Summary(**fields, draws=total, complete=complete, parameters=parameters, seconds=seconds)


def summarise_columns(
    chunks: Chunks, names: Sequence[str], ess: Mapping[str, float]
) -> tuple[int, dict[str, ParameterSummary]]:
    """The number of draws, and each column's figures. Those not in `ess` are independent."""
    moments = _Moments(len(names))
    for block in blocks(chunks(), HELD_VALUES):
        moments.add(block)
    total = moments.count
    if not total:
        empty = ParameterSummary(mean=None, sd=None, mcse=None, ess=0, quantiles={})
        return 0, {name: empty.model_copy(deep=True) for name in names}
    quantiles, summaries = _quantiles(chunks, (total, len(names))), {}
    for column, name in enumerate(names):
        sd, size = moments.sd(column), ess.get(name, total)
        summaries[name] = ParameterSummary(
            mean=moments.mean(column),
            sd=sd,
            mcse=None if sd is None else sd / math.sqrt(size),
            ess=size,
            quantiles=dict(zip(map(str, PROBABILITIES), quantiles[column].tolist(), strict=True)),
        )
    return total, summaries


def _quantiles(chunks: Chunks, shape: tuple[int, int]) -> Matrix:
    """As `np.quantile` gives them, with a row for each column of the draws."""
    places = np.array(PROBABILITIES) * (shape[0] - 1)
    ranks = np.column_stack([np.floor(places), np.ceil(places)]).astype(int)
    values = order_statistics(chunks, shape, ranks.ravel().tolist()).reshape(len(places), 2, -1)
    return np.column_stack(
        [np.quantile(pair, place % 1, axis=0) for pair, place in zip(values, places, strict=True)]
    )


class _Moments:
    """Each column's mean and sd, pooled over blocks.

    They are kept in units of a power of two, since the squares of very large or very small draws
    leave floating point.
    """

    def __init__(self, width: int) -> None:
        self.count = 0
        self._unit: Vector = np.full(width, np.finfo(float).smallest_subnormal)
        self._mean, self._squares = np.zeros(width), np.zeros(width)

    def add(self, block: Matrix) -> None:
        columns, rows = np.array(block.T, float, order="C"), len(block)
        largest = np.maximum(np.abs(columns).max(axis=1), self._unit)
        unit = np.ldexp(0.5, np.frexp(largest)[1])
        shrink, self._unit = self._unit / unit, unit
        columns /= unit[:, None]
        shift = columns.mean(axis=1) - self._mean * shrink
        share = rows / (self.count + rows)
        between = shift**2 * self.count * share
        self._squares = self._squares * shrink**2 + columns.var(axis=1) * rows + between
        self._mean = self._mean * shrink + shift * share
        self.count += rows

    def mean(self, column: int) -> float:
        return float(self._mean[column] * self._unit[column])

    def sd(self, column: int) -> float | None:
        if self.count < 2:
            return None
        return math.sqrt(self._squares[column] / (self.count - 1)) * float(self._unit[column])
