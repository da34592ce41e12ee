"""Compiled integrals over group intercepts, and exact draws of them."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.groups import compiled_rows, intercept_integrand
from mcfusion_core.groups.compiled_rows import CompiledRows, add_exponential, take_points
from mcfusion_core.groups.intercept_integrand import (
    Group,
    Work,
    find_mode,
    log_integrand,
    make_work,
    slope_and_curvature,
    take_group,
)
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel_using
from mcfusion_core.numerics.lanes import WIDTH, Lanes, full, load, some, store, where

_kernel = kernel_using("lanes.py", compiled_rows.__file__, intercept_integrand.__file__)

DEPTH = 28.0
"""The nodes reach to where the integrand is e to minus this times its peak."""
# Steps that keep the error near e^−DEPTH: in conditional sds where the integrand is nearly normal,
# and in v where the limit is that eᶯ stops decaying π/2 from the real line.
_STEP_IN_SDS, _WIDEST_STEP = 0.84, 0.32
# On each side of the mode. Only a group with no events under an sd of over 80 needs more.
_MOST_NODES = 2048
_FURTHEST_MODE = 300.0


@helper
def _take_points(work: Work, points: Matrix, first: int) -> Lanes:
    """Returns the intercepts' precision."""
    lanes.gather(points[:, -1:], first, work.parameters)
    sd = lanes.maximum(load(work.parameters, 0), 1e-100)
    take_points(work.rows, points, first, work.parameters)
    return 1.0 / (sd * sd)


@helper
def _trapezoid(work: Work, group: Group, depth: float, trace: Matrix) -> tuple[Lanes, int, int]:
    """The log integral, which is NaN on failure.

    It leaves the first lane's nodes and their heights in trace[:, low:high], and returns those two.
    """
    mode, curvature, lost = find_mode(work, group)
    step = 1.0 / lanes.sqrt(curvature * _STEP_IN_SDS**-2 + _WIDEST_STEP**-2)
    lost |= ~(abs(mode) < _FURTHEST_MODE) | ~(curvature * step * step > 2 * depth / _MOST_NODES**2)
    top, total, low, high = full(0.0), full(0.0), 0, 0
    for side in range(2):
        k, needed, ratio, growth = -side, ~lost, lanes.exp((1 - 2 * side) * step), full(1.0)
        while some(needed) and abs(k) < _MOST_NODES:
            v = where(needed, mode + k * step, 0.0)
            # Repeated products would drift.
            growth = lanes.exp(v) if (k + side) % 32 == 0 else where(needed, growth * ratio, 1.0)
            value = log_integrand(work, group, v, growth)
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
    work, trace = make_work(rows, points), np.empty((2, 2 * _MOST_NODES))
    values = np.empty(len(points))
    for first in range(0, len(points), WIDTH):
        precision, total = _take_points(work, points, first), full(0.0)
        for j in range(len(rows.starts) - 1):
            total += _trapezoid(work, take_group(work, j, precision), DEPTH, trace)[0]
        lanes.scatter(total, values, first)
    return values


@_kernel
def hermite_log_integrals(
    rows: CompiledRows, points: Matrix, nodes: Matrix, log_weights: Vector
) -> Vector:
    """The same by an adaptive Gauss-Hermite rule, which needs far fewer nodes."""
    work, values = make_work(rows, points), np.empty(len(points))
    for first in range(0, len(points), WIDTH):
        precision, total = _take_points(work, points, first), full(0.0)
        for j in range(len(rows.starts) - 1):
            group = take_group(work, j, precision)
            mode, curvature, _ = find_mode(work, group)
            sd, top, mass = 1.0 / lanes.sqrt(curvature), full(-math.inf), full(0.0)
            for k in range(len(nodes)):
                v = mode + nodes[k, 0] * sd
                value = log_integrand(work, group, v, lanes.exp(v)) + log_weights[k]
                top, mass = add_exponential(top, mass, value)
            total += group.linear + top + lanes.log(mass * sd * lanes.sqrt(precision))
        lanes.scatter(total, values, first)
    return values


@_kernel
def posterior_nodes(
    rows: CompiledRows, point: Matrix, depth: float
) -> tuple[float, Indices, Vector, Vector]:
    """The sum of the log integrals; where each group's nodes start; their v and probabilities."""
    work, trace = make_work(rows, point), np.empty((2, 2 * _MOST_NODES))
    precision, total = _take_points(work, point, 0), 0.0
    edges, places, chances = np.zeros(len(rows.starts), np.int64), np.empty(0), np.empty(0)
    for j in range(len(rows.starts) - 1):
        value, low, high = _trapezoid(work, take_group(work, j, precision), depth, trace)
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
    work, room = make_work(rows, points), lanes.table(3)
    draws = np.empty((len(rows.starts) - 1, len(points)))
    for first in range(0, len(points), WIDTH):
        precision = _take_points(work, points, first)
        for j in range(len(draws)):
            group = take_group(work, j, precision)
            lanes.scatter(_draw(work, group, generator, room), draws[j], first)
    return draws


@helper
def _draw(work: Work, group: Group, generator: np.random.Generator, room: Matrix) -> Lanes:
    """NaN where the intercept is out of reach."""
    mode, curvature, lost = find_mode(work, group)
    reach, short = 0.6 / lanes.sqrt(curvature), mode == mode
    while True:
        reach = where(short, 2.0 * reach, reach)
        for side in range(2):
            store(room, side, slope_and_curvature(work, group, mode + (2 * side - 1) * reach)[0])
        rise, fall = load(room, 0), -load(room, 1)
        short = ~lost & (lanes.minimum(rise, fall) * reach < 0.2) & (reach < math.inf)
        if not some(short):
            break
    for side in range(2):
        v = mode + (2 * side - 1) * reach
        store(room, side, log_integrand(work, group, v, lanes.exp(v)))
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
        value = log_integrand(work, group, v, lanes.exp(v))
        accepted = pending & (lanes.exp(value - top + drop) >= height)
        drawn, pending = where(accepted, v, drawn), pending & ~accepted
    return drawn
