"""Rows as the compiled rules read them, and the steps that those rules' kernels share.

A row adds response · η − weight · b(η), where b is exp for Poisson rows and softplus for the rest.
Given the dispersion 1 / r, n negative binomial rows with the total Y are one logistic row in
η − log r, of weight Y + n · r.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.rowwise import CompiledLoss, RowFamily
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import Lanes, full, load, store, where

POISSON, NEGATIVE_BINOMIAL = int(CompiledLoss.POISSON), int(CompiledLoss.NEGATIVE_BINOMIAL)
# Up to this whole weight, the power of a logistic row's factor 1 + eᶯ costs less than its log.
_HIGHEST_POWER = 48


class CompiledRows(NamedTuple):
    """Group j has the rows starts[j] to starts[j + 1]."""

    loss: int
    design: Matrix
    offset: Vector
    weight: Vector
    response: Vector
    slopes: Matrix
    powers: Indices
    """A row's weight if its factor is to be multiplied in, or else 0."""
    starts: Indices
    longest: int
    """The most rows in one group."""


def compiled_rows(family: RowFamily, groups: GroupedRows) -> CompiledRows:
    assert family.compiled_loss is not None
    rows, source = family.compiled_rows(groups.rows)
    slopes, starts = groups.slopes[source], source.searchsorted(groups.starts)
    design, offset, weight, response = rows.design, rows.offset, rows.weight, rows.totals
    if not family.linear_in_outcome:
        # The compiled loss is linear, so a group's rows that differ only in outcome become one.
        order, firsts = _equal_runs(np.column_stack([groups.codes[source], design, offset, slopes]))
        design, offset, slopes = (x[order[firsts]] for x in (design, offset, slopes))
        weight, response = (np.add.reduceat(x[order], firsts) for x in (weight, response))
        starts = firsts.searchsorted(starts)
    logistic = family.compiled_loss == CompiledLoss.LOGISTIC
    powers = np.where(logistic & (weight <= _HIGHEST_POWER) & (weight % 1 == 0), weight, 0)
    columns = design, offset, weight, response, np.ascontiguousarray(slopes), powers.astype(int)
    longest = int(np.diff(starts).max(initial=0))
    return CompiledRows(int(family.compiled_loss), *columns, starts, longest)


def _equal_runs(table: Matrix) -> tuple[Indices, Indices]:
    """An order, by the first column, that puts equal rows together; and where each run starts."""
    # Any key that equal rows share will do, since neighbours are then compared in full.
    order = np.lexsort([(table * np.cos(np.arange(table.shape[1]))).sum(1), table[:, 0]])
    return order, np.flatnonzero(np.diff(table[order], axis=0, prepend=np.nan).any(1))


@helper
def take_points(rows: CompiledRows, points: Matrix, first: int, parameters: Matrix) -> None:
    """Fills a table of one row more than a point has with the coefficients, −log r and r."""
    p = rows.design.shape[1]
    lanes.gather(points, first, parameters)
    dispersion = load(parameters, p) if rows.loss == NEGATIVE_BINOMIAL else full(1.0)
    store(parameters, p, lanes.log(dispersion))
    store(parameters, p + 1, 1.0 / dispersion)


@helper
def predictor(rows: CompiledRows, parameters: Matrix, i: int) -> Lanes:
    eta: Lanes = load(parameters, rows.design.shape[1]) + rows.offset[i]
    for column in range(rows.design.shape[1]):
        eta += rows.design[i, column] * load(parameters, column)
    return eta


@helper
def row_weight(rows: CompiledRows, parameters: Matrix, i: int) -> Lanes:
    if rows.loss == NEGATIVE_BINOMIAL:
        return full(rows.response[i]) + full(rows.weight[i]) * load(
            parameters, rows.design.shape[1] + 1
        )
    return full(rows.weight[i])


@helper
def add_exponential(top: Lanes, mass: Lanes, value: Lanes) -> tuple[Lanes, Lanes]:
    """Adds exp(value) to a sum that is kept as mass · exp(top), so that it cannot overflow."""
    ratio = lanes.exp(-abs(value - top))
    return lanes.maximum(top, value), where(value > top, mass * ratio + 1.0, mass + ratio)
