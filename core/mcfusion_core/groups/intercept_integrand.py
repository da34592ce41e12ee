"""The integrand of one group's intercept v ~ N(0, 1 / precision), for many points side by side.

It is exp(Σ responseᵢ · (ηᵢ + v) − Σ weightᵢ · b(ηᵢ + v) − precision · v² / 2), which is log-concave
and analytic. All rows share eᵛ, so a node costs one exponential, however many rows there are.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfusion_core.groups.compiled_rows import POISSON, CompiledRows, power, predictor, row_weight
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Indices, Matrix
from mcfusion_core.numerics.compiling import allocating_helper, helper
from mcfusion_core.numerics.lanes import Flags, Lanes, full, load, some, store, where

# Within this, in both η and v, neither eᶯ nor eᵛ to the power `_DEGREE` leaves floating point.
_MODERATE = 80.0
# The mode only places the nodes, so the last Newton step may be this long, in squared sds.
_NEAR_MODE = 0.05
# After so many Newton steps every other one doubles or bisects, up to so many steps in all.
_PLAIN_STEPS, _MOST_STEPS = 6, 200
# Logistic factors 1 + eᶯ · eᵛ are multiplied, which saves logarithms: those of up to this weight
# into polynomials in eᵛ of this degree, and so many under one logarithm.
MOST_REPEATS, _DEGREE, _FACTORS = 6, 8, 64


class Work(NamedTuple):
    """The rows, and room for what depends on the points and the group."""

    rows: CompiledRows
    parameters: Matrix
    """As `take_points` leaves them."""
    odds: Matrix
    """eᶯ for each row."""
    polynomials: Matrix
    """The coefficients, from the first power up, of one polynomial after another."""
    others: Indices
    """The rows that are in no polynomial."""


class Group(NamedTuple):
    start: int
    stop: int
    factors: int
    others: int
    events: float
    precision: Lanes
    linear: Lanes
    """Σ response · η."""
    exposure: Lanes
    """Σ weight · eᶯ, which is all that Poisson rows need."""
    moderate: bool


@allocating_helper
def make_work(rows: CompiledRows, points: Matrix) -> Work:
    parameters, odds = lanes.table(points.shape[1] + 1), lanes.table(rows.longest)
    polynomials = lanes.table(min(MOST_REPEATS * rows.longest, rows.powers.sum()) + _DEGREE)
    return Work(rows, parameters, odds, polynomials, np.empty(rows.longest, np.int64))


@helper
def take_group(work: Work, j: int, precision: Lanes) -> Group:
    rows = work.rows
    start, stop, factors, others = rows.starts[j], rows.starts[j + 1], 0, 0
    events, linear, exposure, largest = 0.0, full(0.0), full(0.0), full(0.0)
    for i in range(start, stop):
        eta = predictor(rows, work.parameters, i)
        odds = store(work.odds, i - start, lanes.exp(eta))
        events, linear = events + rows.response[i], linear + rows.response[i] * eta
        exposure, largest = exposure + rows.weight[i] * odds, lanes.maximum(largest, abs(eta))
        repeats = rows.powers[i] if rows.powers[i] <= MOST_REPEATS else 0
        for _ in range(repeats):
            store(work.polynomials, factors, odds)
            factors += 1
        work.others[others] = i
        others += repeats == 0
    for k in range(factors, factors + -factors % _DEGREE):
        store(work.polynomials, k, 0.0)
    for first in range(0, factors, _DEGREE):
        _multiply_out(work.polynomials[first:])
    moderate = not some(largest > _MODERATE)
    return Group(start, stop, factors, others, events, precision, linear, exposure, moderate)


@helper
def _multiply_out(table: Matrix) -> None:
    """From `_DEGREE` numbers aᵢ to the coefficients of Π (1 + aᵢ x), in place."""
    for k in range(1, _DEGREE):
        a = load(table, k)
        store(table, k, a * load(table, k - 1))
        for place in range(k - 1, 0, -1):
            store(table, place, load(table, place) + a * load(table, place - 1))
        store(table, 0, load(table, 0) + a)


@helper
def log_integrand(work: Work, group: Group, v: Lanes, growth: Lanes) -> Lanes:
    """Without `group.linear`. `growth` is eᵛ."""
    rows, value = work.rows, (group.events - 0.5 * group.precision * v) * v
    if rows.loss == POISSON:
        return value - group.exposure * growth
    if group.moderate and not some(abs(v) > _MODERATE):
        loss = _loss_by_products(work, group, growth)
        if not some(loss == math.inf):
            return value - loss
    for i in range(group.start, group.stop):
        eta = predictor(rows, work.parameters, i) + v
        softplus = lanes.maximum(eta, 0.0) + lanes.log1p(lanes.exp(-abs(eta)))
        value -= row_weight(rows, work.parameters, i) * softplus
    return value


@helper
def _loss_by_products(work: Work, group: Group, growth: Lanes) -> Lanes:
    """Σ weight · log(1 + eᶯ · eᵛ), which is infinite if a product overflows."""
    loss, product, factors = full(0.0), full(1.0), 0
    for first in range(0, group.factors, _DEGREE):
        polynomial = load(work.polynomials, first + _DEGREE - 1)
        for place in range(_DEGREE - 2, -1, -1):
            polynomial = polynomial * growth + load(work.polynomials, first + place)
        product, factors = product * (polynomial * growth + 1.0), factors + _DEGREE
        if factors >= _FACTORS:
            loss, product, factors = loss + lanes.log(product), full(1.0), 0
    for i in work.others[: group.others]:
        odds, exponent = load(work.odds, i - group.start) * growth, work.rows.powers[i]
        if not exponent:
            loss += row_weight(work.rows, work.parameters, i) * lanes.log1p(odds)
            continue
        product, factors = product * power(1.0 + odds, exponent), factors + exponent
        if factors >= _FACTORS:
            loss, product, factors = loss + lanes.log(product), full(1.0), 0
    return loss + lanes.log(product) if factors else loss


@helper
def slope_and_curvature(work: Work, group: Group, v: Lanes) -> tuple[Lanes, Lanes]:
    """The log integrand's first derivative, and minus its second."""
    rows, growth, mean, variance = work.rows, lanes.exp(v), full(0.0), full(0.0)
    if rows.loss == POISSON:
        mean = variance = group.exposure * growth
    else:
        moderate = group.moderate and not some(abs(v) > _MODERATE)
        for i in range(group.start, group.stop):
            odds = load(work.odds, i - group.start) * growth
            if not moderate:
                odds = lanes.exp(lanes.minimum(predictor(rows, work.parameters, i) + v, 700.0))
            rest = 1.0 / (1.0 + odds)
            expected = row_weight(rows, work.parameters, i) * (odds * rest)
            mean, variance = mean + expected, variance + expected * rest
    return group.events - mean - group.precision * v, variance + group.precision


@helper
def find_mode(work: Work, group: Group) -> tuple[Lanes, Lanes, Flags]:
    """Roughly, by safeguarded Newton steps; the curvature there; and where it was out of reach."""
    v, low, high, curvature = full(0.0), full(-math.inf), full(math.inf), full(1.0)
    searching = v == 0.0
    for count in range(_MOST_STEPS):
        slope, latest = slope_and_curvature(work, group, v)
        step, curvature = slope / latest, where(searching, latest, curvature)
        near = searching & (slope * step < _NEAR_MODE)
        v, searching = where(near & (abs(step) < 0.5), v + step, v), searching & ~near
        if not some(searching):
            break
        low, high = where(slope > 0.0, v, low), where(slope > 0.0, high, v)
        longest = 2.0 + abs(v)
        plain = abs(step) < (longest if count < _PLAIN_STEPS or count % 2 else full(0.0))
        ahead = v + where(plain, step, where(slope > 0.0, longest, -longest))
        v = where(searching, where((low < ahead) & (ahead < high), ahead, (low + high) / 2.0), v)
    return v, curvature, searching
