"""Compiled loops over the groups of a model with group intercepts, for many points side by side.

Group j has the rows starts[j] to starts[j + 1], and the intercept v ~ N(0, 1 / precision). Its
integrand is

    exp(Σ responseᵢ · (ηᵢ + v) − Σ weightᵢ · b(ηᵢ + v) − precision · v² / 2),

which is log-concave and analytic. So the trapezoid rule converges geometrically, and the nodes can
stop where the integrand has fallen far enough. The offsets are left out of the first sum.

A point is the coefficients, any dispersion, and the intercepts' sd. Given the dispersion 1 / r, n
negative binomial rows with the total Y have a logistic loss in η − log r, of weight Y + n · r.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import allocating_helper, helper
from mcfusion_core.numerics.lanes import (
    WIDTH,
    Flags,
    Lanes,
    full,
    lane_kernel,
    load,
    some,
    store,
    where,
)

POISSON, LOGISTIC, NEGATIVE_BINOMIAL = range(3)
DEPTH = 28.0
"""The nodes reach to where the integrand is e to minus this times its peak."""
# Steps that keep the error near e^−DEPTH: in conditional sds where the integrand is nearly normal,
# and in v where the limit is that eᶯ stops decaying π/2 from the real line.
_STEP_IN_SDS, _WIDEST_STEP = 0.84, 0.32
# On each side of the mode. Only a group with no events under an sd of over 80 needs more.
_MOST_NODES = 2048
_FURTHEST_MODE = 300.0
# Within this, in both η and v, neither eᶯ nor eᵛ to the power `_DEGREE` leaves floating point.
_MODERATE = 80.0
# The mode only places the nodes, so the last Newton step may be this long, in squared sds.
_NEAR_MODE = 0.05
# After so many Newton steps every other one doubles or bisects, up to so many steps in all.
_PLAIN_STEPS, _MOST_STEPS = 6, 200
# Logistic factors 1 + eᶯ · eᵛ of small whole weights are multiplied, which saves logarithms: so
# many into one polynomial in eᵛ, and so many under one logarithm.
MOST_REPEATS, _DEGREE, _FACTORS = 6, 8, 64
# Up to this whole weight, a factor's power is still cheaper than its logarithm.
_HIGHEST_POWER = 48


class _Work(NamedTuple):
    """The rows, and room for what depends on the points. Those tables have `WIDTH` columns."""

    loss: int
    design: Matrix
    offset: Vector
    weight: Vector
    response: Vector
    starts: Indices
    repeats: Indices
    """A row's weight if its factor is to be multiplied in, or else 0."""
    parameters: Matrix
    """The coefficients, −log r, r and the precision."""
    odds: Matrix
    """eᶯ for the rows of one group."""
    polynomials: Matrix
    """Its factors' coefficients, from the first power up, for one polynomial after another."""
    others: Indices
    """Its rows that are in no polynomial."""


class _Group(NamedTuple):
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
def _work(
    loss: int, design: Matrix, offset: Vector, weight: Vector, response: Vector, starts: Indices
) -> _Work:
    repeats, most_rows, most_factors = np.zeros(len(weight), np.int64), 0, 0
    for j in range(len(starts) - 1):
        factors = 0
        for i in range(starts[j], starts[j + 1]):
            if loss == LOGISTIC and weight[i] <= _HIGHEST_POWER and weight[i] == int(weight[i]):
                repeats[i] = int(weight[i])
            factors += min(repeats[i], MOST_REPEATS)
        most_rows, most_factors = (
            max(most_rows, starts[j + 1] - starts[j]),
            max(most_factors, factors),
        )
    parameters, odds = lanes.table(design.shape[1] + 3), lanes.table(most_rows)
    room = parameters, odds, lanes.table(most_factors + _DEGREE), np.empty(most_rows, np.int64)
    return _Work(loss, design, offset, weight, response, starts, repeats, *room)


@helper
def _take_points(work: _Work, points: Matrix, first: int) -> None:
    p, table = work.design.shape[1], work.parameters
    lanes.gather(points, first, table)
    sd = lanes.maximum(load(table, points.shape[1] - 1), 1e-100)
    dispersion = load(table, p) if work.loss == NEGATIVE_BINOMIAL else full(1.0)
    store(table, p, lanes.log(dispersion))
    store(table, p + 1, 1.0 / dispersion)
    store(table, p + 2, 1.0 / (sd * sd))


@helper
def _predictor(work: _Work, i: int) -> Lanes:
    """Without the offset."""
    eta = load(work.parameters, work.design.shape[1])
    for column in range(work.design.shape[1]):
        eta += work.design[i, column] * load(work.parameters, column)
    return eta


@helper
def _weight(work: _Work, i: int) -> Lanes:
    if work.loss == NEGATIVE_BINOMIAL:
        r = load(work.parameters, work.design.shape[1] + 1)
        return full(work.response[i]) + full(work.weight[i]) * r
    return full(work.weight[i])


@helper
def _take_group(work: _Work, j: int) -> _Group:
    start, stop, factors, others = work.starts[j], work.starts[j + 1], 0, 0
    events, linear, exposure, largest = 0.0, full(0.0), full(0.0), full(0.0)
    for i in range(start, stop):
        eta = _predictor(work, i)
        events, linear = events + work.response[i], linear + work.response[i] * eta
        eta += work.offset[i]
        odds, largest = (
            store(work.odds, i - start, lanes.exp(eta)),
            lanes.maximum(largest, abs(eta)),
        )
        exposure += work.weight[i] * odds
        repeats = work.repeats[i] if work.repeats[i] <= MOST_REPEATS else 0
        for _ in range(repeats):
            store(work.polynomials, factors, odds)
            factors += 1
        work.others[others] = i
        others += repeats == 0
    for k in range(factors, factors + -factors % _DEGREE):
        store(work.polynomials, k, 0.0)
    for first in range(0, factors, _DEGREE):
        _multiply_out(work.polynomials, first)
    precision, moderate = (
        load(work.parameters, work.design.shape[1] + 2),
        not some(largest > _MODERATE),
    )
    return _Group(start, stop, factors, others, events, precision, linear, exposure, moderate)


@helper
def _multiply_out(table: Matrix, first: int) -> None:
    """From `_DEGREE` numbers aᵢ to the coefficients of Π (1 + aᵢ x), in place."""
    for k in range(1, _DEGREE):
        a = load(table, first + k)
        store(table, first + k, a * load(table, first + k - 1))
        for power in range(k - 1, 0, -1):
            store(
                table,
                first + power,
                load(table, first + power) + a * load(table, first + power - 1),
            )
        store(table, first, load(table, first) + a)


@helper
def _slope_and_curvature(work: _Work, group: _Group, v: Lanes) -> tuple[Lanes, Lanes]:
    """The log integrand's first derivative, and minus its second."""
    growth, mean, variance = lanes.exp(v), full(0.0), full(0.0)
    if work.loss == POISSON:
        mean = variance = group.exposure * growth
    else:
        moderate = group.moderate and not some(abs(v) > _MODERATE)
        for i in range(group.start, group.stop):
            odds = load(work.odds, i - group.start) * growth
            if not moderate:
                odds = lanes.exp(lanes.minimum(_predictor(work, i) + work.offset[i] + v, 700.0))
            rest = 1.0 / (1.0 + odds)
            expected = _weight(work, i) * (odds * rest)
            mean, variance = mean + expected, variance + expected * rest
    return group.events - mean - group.precision * v, variance + group.precision


@helper
def _mode(work: _Work, group: _Group) -> tuple[Lanes, Lanes, Flags]:
    """Roughly, by safeguarded Newton steps; the curvature there; and where it was out of reach."""
    v, low, high, curvature = full(0.0), full(-math.inf), full(math.inf), full(1.0)
    searching = v == 0.0
    for count in range(_MOST_STEPS):
        slope, latest = _slope_and_curvature(work, group, v)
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


@helper
def _power(x: Lanes, exponent: int) -> Lanes:
    """For an exponent below 64."""
    power = full(1.0)
    for bit in range(6):
        if exponent >> bit & 1:
            power *= x
        x *= x
    return power


@helper
def _log_integrand(work: _Work, group: _Group, v: Lanes, growth: Lanes) -> Lanes:
    """Without `group.linear`. `growth` is eᵛ."""
    value = (group.events - 0.5 * group.precision * v) * v
    if work.loss == POISSON:
        return value - group.exposure * growth
    if group.moderate and not some(abs(v) > _MODERATE):
        loss, product, factors = full(0.0), full(1.0), 0
        for first in range(0, group.factors, _DEGREE):
            polynomial = load(work.polynomials, first + _DEGREE - 1)
            for power in range(2, _DEGREE + 1):
                polynomial = polynomial * growth + load(work.polynomials, first + _DEGREE - power)
            product, factors = product * (polynomial * growth + 1.0), factors + _DEGREE
            if factors >= _FACTORS:
                loss, product, factors = loss + lanes.log(product), full(1.0), 0
        for k in range(group.others):
            i = work.others[k]
            odds = load(work.odds, i - group.start) * growth
            if not work.repeats[i]:
                loss += _weight(work, i) * lanes.log1p(odds)
                continue
            product, factors = (
                product * _power(1.0 + odds, work.repeats[i]),
                factors + work.repeats[i],
            )
            if factors >= _FACTORS:
                loss, product, factors = loss + lanes.log(product), full(1.0), 0
        if factors:
            loss += lanes.log(product)
        if not some(loss == math.inf):
            return value - loss
    for i in range(group.start, group.stop):
        x = _predictor(work, i) + work.offset[i] + v
        value -= _weight(work, i) * (lanes.maximum(x, 0.0) + lanes.log1p(lanes.exp(-abs(x))))
    return value


@helper
def _trapezoid(work: _Work, group: _Group, depth: float, trace: Matrix) -> tuple[Lanes, int, int]:
    """The log integral, which is NaN on failure.

    It leaves the first lane's nodes and their heights in trace[:, low:high], and returns those two.
    """
    mode, curvature, lost = _mode(work, group)
    step = 1.0 / lanes.sqrt(curvature * _STEP_IN_SDS**-2 + _WIDEST_STEP**-2)
    lost |= ~(abs(mode) < _FURTHEST_MODE) | ~(curvature * step * step > 2 * depth / _MOST_NODES**2)
    top, total, low, high = full(0.0), full(0.0), 0, 0
    for side in range(2):
        k, needed, ratio, growth = -side, ~lost, lanes.exp((1 - 2 * side) * step), full(1.0)
        while some(needed) and abs(k) < _MOST_NODES:
            v = where(needed, mode + k * step, 0.0)
            # Repeated products would drift.
            growth = lanes.exp(v) if (k + side) % 32 == 0 else where(needed, growth * ratio, 1.0)
            value = _log_integrand(work, group, v, growth)
            if k == 0:
                top = value
            height = lanes.exp(value - top)
            trace[0, _MOST_NODES + k] = lanes.lane(v, 0)
            trace[1, _MOST_NODES + k] = lanes.lane(height, 0)
            total += where(needed, height, 0.0)
            # By concavity, it falls for ever once it is below its value at the first node.
            needed &= value - top > -depth
            low, high, k = min(low, k), max(high, k + 1), k + 1 - 2 * side
        lost |= needed
    value = top + lanes.log(total * step * lanes.sqrt(group.precision * (0.5 / math.pi)))
    value = where(lost | ~(abs(value) < math.inf), math.nan, value + group.linear)
    return value, _MOST_NODES + low, _MOST_NODES + high


@lane_kernel
def log_integrals(
    loss: int,
    design: Matrix,
    offset: Vector,
    weight: Vector,
    response: Vector,
    starts: Indices,
    points: Matrix,
) -> Vector:
    """The sum over groups of the log integral, to rounding error or else NaN, at each point."""
    work = _work(loss, design, offset, weight, response, starts)
    totals, trace = lanes.table(-(-len(points) // WIDTH)), np.empty((2, 2 * _MOST_NODES))
    for block in range(len(totals)):
        _take_points(work, points, block * WIDTH)
        total = full(0.0)
        for j in range(len(starts) - 1):
            total += _trapezoid(work, _take_group(work, j), DEPTH, trace)[0]
        store(totals, block, total)
    return totals.ravel()[: len(points)]


@lane_kernel
def hermite_log_integrals(
    loss: int,
    design: Matrix,
    offset: Vector,
    weight: Vector,
    response: Vector,
    starts: Indices,
    points: Matrix,
    nodes: Vector,
    log_weights: Vector,
) -> Vector:
    """The same by an adaptive Gauss-Hermite rule, which gives a number however far a point is."""
    work = _work(loss, design, offset, weight, response, starts)
    totals = lanes.table(-(-len(points) // WIDTH))
    for block in range(len(totals)):
        _take_points(work, points, block * WIDTH)
        total = full(0.0)
        for j in range(len(starts) - 1):
            group = _take_group(work, j)
            mode, curvature, _ = _mode(work, group)
            sd, top, mass = 1.0 / lanes.sqrt(curvature), full(-math.inf), full(0.0)
            for k in range(len(nodes)):
                v = mode + nodes[k] * sd
                value = _log_integrand(work, group, v, lanes.exp(v)) + log_weights[k]
                ratio = lanes.exp(-abs(value - top))
                mass = where(value > top, mass * ratio + 1.0, mass + ratio)
                top = lanes.maximum(top, value)
            total += group.linear + top + lanes.log(mass * sd * lanes.sqrt(group.precision))
        store(totals, block, total)
    return totals.ravel()[: len(points)]


@lane_kernel
def posterior_nodes(
    loss: int,
    design: Matrix,
    offset: Vector,
    weight: Vector,
    response: Vector,
    starts: Indices,
    point: Vector,
    depth: float,
) -> tuple[float, Indices, Vector, Vector]:
    """The sum of the log integrals; where each group's nodes start; their v and probabilities."""
    work = _work(loss, design, offset, weight, response, starts)
    _take_points(work, point.reshape(1, len(point)), 0)
    trace, edges = np.empty((2, 2 * _MOST_NODES)), np.zeros(len(starts), np.int64)
    total, places, chances = 0.0, np.empty(0), np.empty(0)
    for j in range(len(starts) - 1):
        value, low, high = _trapezoid(work, _take_group(work, j), depth, trace)
        total, at, mass = total + lanes.lane(value, 0), edges[j], 0.0
        edges[j + 1] = at + high - low
        if edges[j + 1] > len(places):
            room = np.empty(edges[j + 1])
            places, chances = np.concatenate((places, room)), np.concatenate((chances, room))
        for k in range(low, high):
            mass += trace[1, k]
        for k in range(high - low):
            places[at + k], chances[at + k] = trace[0, low + k], trace[1, low + k] / mass
    return total, edges, places[: edges[-1]], chances[: edges[-1]]


@lane_kernel
def draw_intercepts(
    loss: int,
    design: Matrix,
    offset: Vector,
    weight: Vector,
    response: Vector,
    starts: Indices,
    points: Matrix,
    generator: np.random.Generator,
) -> Matrix:
    """Exact draws of shape (groups, points), by rejection under a tangent each side of the mode."""
    work = _work(loss, design, offset, weight, response, starts)
    draws, room = np.empty((len(starts) - 1, len(points))), lanes.table(3)
    for first in range(0, len(points), WIDTH):
        _take_points(work, points, first)
        for j in range(len(draws)):
            lanes.scatter(_draw(work, _take_group(work, j), generator, room), draws[j], first)
    return draws


@helper
def _draw(work: _Work, group: _Group, generator: np.random.Generator, room: Matrix) -> Lanes:
    """NaN where the intercept is out of reach."""
    mode, curvature, lost = _mode(work, group)
    reach, short = 0.6 / lanes.sqrt(curvature), mode == mode
    while True:
        reach = where(short, 2.0 * reach, reach)
        for side in range(2):
            store(room, side, _slope_and_curvature(work, group, mode + (2 * side - 1) * reach)[0])
        rise, fall = load(room, 0), -load(room, 1)
        short = ~lost & (lanes.minimum(rise, fall) * reach < 0.2) & (reach < math.inf)
        if not some(short):
            break
    for side in range(2):
        v = mode + (2 * side - 1) * reach
        store(room, side, _log_integrand(work, group, v, lanes.exp(v)))
    across = (load(room, 1) - load(room, 0) + 2.0 * reach * fall) / (rise + fall)
    peak, top = mode - reach + across, load(room, 0) + rise * across
    drawn, left_share = full(math.nan), fall / (rise + fall)
    pending = ~lost & (abs(top) + rise + fall + reach < math.inf)
    while some(pending):
        store(room, 2, where(pending, 1.0, 0.0))
        for k in range(WIDTH):
            if room[2, k]:
                room[0, k], room[1, k] = generator.random(), generator.random()
        # The first uniform picks the side, and what is left of it the depth.
        side_mark, height = load(room, 0), 1.0 - load(room, 1)
        left = side_mark < left_share
        rest = where(left, left_share - side_mark, 1.0 - side_mark)
        drop = -lanes.log(rest / where(left, left_share, 1.0 - left_share))
        v = where(pending, peak + drop / where(left, -rise, fall), mode)
        value = _log_integrand(work, group, v, lanes.exp(v))
        accepted = pending & (lanes.exp(value - top + drop) >= height)
        drawn, pending = where(accepted, v, drawn), pending & ~accepted
    return drawn
