"""The compiled rules for group intercepts v ~ N(0, 1 / precision), and exact draws of them.

A group's integrand is exp(Σ responseᵢ · (ηᵢ + v) − Σ weightᵢ · b(ηᵢ + v) − precision · v² / 2),
which is log-concave and analytic. All rows share eᵛ, so a node costs one exponential, however many
rows there are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core.groups import compiled_rows
from mcfusion_core.groups.compiled_rows import (
    POISSON,
    CompiledRows,
    add_exponential,
    predictor,
    row_weight,
    take_points,
)
from mcfusion_core.groups.grids import Grid
from mcfusion_core.groups.integrated import Rule
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import allocating_helper, helper, kernel_using
from mcfusion_core.numerics.lanes import WIDTH, Flags, Lanes, full, load, some, store, where

# Within this, in both η and v, neither eᶯ nor eᵛ to the power `_DEGREE` leaves floating point.
_MODERATE = 80.0
# The mode only places the nodes, so the last Newton step may be this long, in squared sds.
_NEAR_MODE = 0.05
# After so many Newton steps every other one doubles or bisects, up to so many steps in all.
_PLAIN_STEPS, _MOST_STEPS = 6, 200
# Logistic factors 1 + eᶯ · eᵛ are multiplied, which saves logarithms: those of up to this weight
# into polynomials in eᵛ of this degree, and so many under one logarithm.
MOST_REPEATS, _DEGREE, _FACTORS = 6, 8, 64
_kernel = kernel_using("lanes.py", compiled_rows.__file__)

DEPTH = 28.0
"""The nodes reach to where the integrand is e to minus this times its peak."""
# Steps that keep the error near e^−DEPTH: in conditional sds where the integrand is nearly normal,
# and in v where the limit is that eᶯ stops decaying π/2 from the real line.
_STEP_IN_SDS, _WIDEST_STEP = 0.84, 0.32
# On each side of the mode. Only a group with no events under an sd of over 80 needs more.
_MOST_NODES = 2048
_FURTHEST_MODE = 300.0


@dataclass(frozen=True)
class _InterceptRule:
    rows: CompiledRows

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        return draw_intercepts(self.rows, points, generator).T


@dataclass(frozen=True)
class Trapezoid(_InterceptRule):
    """Right to rounding error, wherever its nodes reach."""

    elsewhere: Rule

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        values = trapezoid_log_integrals(self.rows, points)
        if (lost := np.isnan(values)).any():
            values[lost] = self.elsewhere.log_integrals(points[lost], roots[lost])
        return values

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        effects = super().draw_effects(points, roots, generator)
        if (lost := np.isnan(effects).any(1)).any():
            effects[lost] = self.elsewhere.draw_effects(points[lost], roots[lost], generator)
        return effects


@dataclass(frozen=True)
class InterceptGrid(_InterceptRule):
    grid: Grid

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        return _grid_log_integrals(self.rows, points, *self.grid.nodes(1))


class _Work(NamedTuple):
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
def _make_work(rows: CompiledRows, points: Matrix) -> _Work:
    parameters, odds = lanes.table(points.shape[1] + 1), lanes.table(rows.longest)
    polynomials = lanes.table(min(MOST_REPEATS * rows.longest, rows.powers.sum()) + _DEGREE)
    return _Work(rows, parameters, odds, polynomials, np.empty(rows.longest, np.int64))


@helper
def _take_group(work: _Work, j: int, precision: Lanes) -> _Group:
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
    return _Group(start, stop, factors, others, events, precision, linear, exposure, moderate)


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
def _log_integrand(work: _Work, group: _Group, v: Lanes, growth: Lanes) -> Lanes:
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
        value -= row_weight(rows, work.parameters, i) * lanes.softplus(eta)
    return value


@helper
def _loss_by_products(work: _Work, group: _Group, growth: Lanes) -> Lanes:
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
        product, factors = product * lanes.power(1.0 + odds, exponent), factors + exponent
        if factors >= _FACTORS:
            loss, product, factors = loss + lanes.log(product), full(1.0), 0
    return loss + lanes.log(product) if factors else loss


@helper
def _slope_and_curvature(work: _Work, group: _Group, v: Lanes) -> tuple[Lanes, Lanes]:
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
def _find_mode(work: _Work, group: _Group) -> tuple[Lanes, Lanes, Flags]:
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
def _take_points(work: _Work, points: Matrix, first: int) -> Lanes:
    """Returns the intercepts' precision."""
    lanes.gather(points[:, -1:], first, work.parameters)
    sd = lanes.maximum(load(work.parameters, 0), 1e-100)
    take_points(work.rows, points, first, work.parameters)
    return 1.0 / (sd * sd)


@helper
def _trapezoid(work: _Work, group: _Group, depth: float, trace: Matrix) -> tuple[Lanes, int, int]:
    """The log integral, which is NaN on failure.

    It leaves the first lane's nodes and their heights in trace[:, low:high], and returns those two.
    """
    mode, curvature, lost = _find_mode(work, group)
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


@_kernel
def trapezoid_log_integrals(rows: CompiledRows, points: Matrix) -> Vector:
    """The sum over groups of the log integral, to rounding error or else NaN, at each point."""
    work, trace = _make_work(rows, points), np.empty((2, 2 * _MOST_NODES))
    values = np.empty(len(points))
    for first in range(0, len(points), WIDTH):
        precision, total = _take_points(work, points, first), full(0.0)
        for j in range(len(rows.starts) - 1):
            total += _trapezoid(work, _take_group(work, j, precision), DEPTH, trace)[0]
        lanes.scatter(total, values, first)
    return values


@_kernel
def _grid_log_integrals(
    rows: CompiledRows, points: Matrix, nodes: Matrix, log_weights: Vector
) -> Vector:
    """The same on a grid about the mode, which needs far fewer nodes."""
    work, values = _make_work(rows, points), np.empty(len(points))
    for first in range(0, len(points), WIDTH):
        precision, total = _take_points(work, points, first), full(0.0)
        for j in range(len(rows.starts) - 1):
            group = _take_group(work, j, precision)
            mode, curvature, _ = _find_mode(work, group)
            sd, top, mass = 1.0 / lanes.sqrt(curvature), full(-math.inf), full(0.0)
            for k in range(len(nodes)):
                v = mode + nodes[k, 0] * sd
                value = _log_integrand(work, group, v, lanes.exp(v)) + log_weights[k]
                top, mass = add_exponential(top, mass, value)
            total += group.linear + top + lanes.log(mass * sd * lanes.sqrt(precision))
        lanes.scatter(total, values, first)
    return values


@_kernel
def posterior_nodes(
    rows: CompiledRows, point: Matrix, depth: float
) -> tuple[float, Indices, Vector, Vector]:
    """The sum of the log integrals; where each group's nodes start; their v and probabilities."""
    work, trace = _make_work(rows, point), np.empty((2, 2 * _MOST_NODES))
    precision, total = _take_points(work, point, 0), 0.0
    edges, places, chances = np.zeros(len(rows.starts), np.int64), np.empty(0), np.empty(0)
    for j in range(len(rows.starts) - 1):
        value, low, high = _trapezoid(work, _take_group(work, j, precision), depth, trace)
        total, edges[j + 1] = total + lanes.lane(value, 0), edges[j] + high - low
        if edges[j + 1] > len(places):
            room = np.empty(edges[j + 1])
            places, chances = np.concatenate((places, room)), np.concatenate((chances, room))
        at, mass = edges[j] - low, trace[1, low:high].sum()
        for k in range(low, high):
            places[at + k], chances[at + k] = trace[0, k], trace[1, k] / mass
    return total, edges, places[: edges[-1]], chances[: edges[-1]]


@_kernel
def draw_intercepts(rows: CompiledRows, points: Matrix, generator: np.random.Generator) -> Matrix:
    """Exact draws of shape (groups, points), by rejection under a tangent each side of the mode."""
    work, room = _make_work(rows, points), lanes.table(3)
    draws = np.empty((len(rows.starts) - 1, len(points)))
    for first in range(0, len(points), WIDTH):
        precision = _take_points(work, points, first)
        for j in range(len(draws)):
            group = _take_group(work, j, precision)
            lanes.scatter(_draw(work, group, generator, room), draws[j], first)
    return draws


@helper
def _draw(work: _Work, group: _Group, generator: np.random.Generator, room: Matrix) -> Lanes:
    """NaN where the intercept is out of reach."""
    mode, curvature, lost = _find_mode(work, group)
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
