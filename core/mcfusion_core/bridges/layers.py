"""Layered bridges, with no time grid.

Every coordinate is an Ornstein-Uhlenbeck bridge with its own rate p, and p = 0 is Brownian. On a
segment of length h it is its mean plus e^(−pt) · √τ(h) · B(τ(t) / τ(h)), where B is a standard
Brownian bridge and τ(t) = (e^(2pt) − 1) / 2p. A layer is a range for sup |B|, which has
Kolmogorov's distribution (Beskos, Papaspiliopoulos and Roberts 2008).
"""

from __future__ import annotations

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mcfusion_core.numerics.arrays import ArrayType, Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel
from mcfusion_core.numerics.intervals import Interval
from mcfusion_core.numerics.variates import (
    RandomState,
    exponential,
    fork,
    likely,
    normal,
    random_kernel,
    uniform,
)

Layers = Annotated[NDArray[np.uint8], ArrayType("uint8", 2)]

# Layer k is EDGES[k] < sup |B| ≤ EDGES[k + 1]. The last edge is beyond a 53-bit uniform's reach.
EDGES = np.concatenate([[0.0], 1.3 + 0.35 * np.arange(11)])
_BEYOND = special.kolmogorov(EDGES[1:])
# Terms of the exit series below e to this power are under the rounding error of its sum.
_NEGLIGIBLE = -38.0


@helper
def _decayed(rate: float, t: float) -> float:
    """e^(−2pt) · τ(t)."""
    return -math.expm1(-2 * rate * t) / (2 * rate) if rate else t


@helper
def _bridge_step(rate: float, t: float, length: float) -> tuple[float, float, float]:
    """The weights of a bridge's two ends in its mean at time t, and its sd there."""
    before, after, whole = _decayed(rate, t), _decayed(rate, length - t), _decayed(rate, length)
    start, end = after / whole, before / whole
    if rate:
        start, end = start * math.exp(-rate * t), end * math.exp(-rate * (length - t))
    return start, end, math.sqrt(before * after / whole)


def draw_layers(
    start: Matrix, end: Matrix, rates: Vector, duration: float, segments: int, state: RandomState
) -> tuple[Cube, Layers, Interval]:
    """Cut n bridges into segments, and draw a box that holds each segment's whole path.

    Returns the knots, of shape (d, segments + 1, n); then the layers, of shape (d, segments · n),
    and the boxes, of shape (segments · n, d). Row s · n + i is segment s of bridge i.
    """
    n, d = start.shape
    knots, layers = np.empty((d, segments + 1, n)), np.zeros((d, segments * n), np.uint8)
    knots[:, 0], knots[:, -1] = start.T, end.T
    lower, upper = np.empty((2, d, segments * n))
    _fill_layers(knots, layers, lower, upper, rates, duration / segments, state)
    return knots, layers, Interval(np.ascontiguousarray(lower.T), np.ascontiguousarray(upper.T))


@random_kernel
def _fill_layers(
    knots: Cube,
    layers: Layers,
    lower: Matrix,
    upper: Matrix,
    rates: Vector,
    length: float,
    state: RandomState,
) -> None:
    segments, n, state = knots.shape[1] - 1, knots.shape[2], fork(state)
    for j, rate in enumerate(rates):
        for s in range(segments - 1):
            keep, pull, sd = _bridge_step(rate, length, (segments - s) * length)
            here, ahead, end = knots[j, s], knots[j, s + 1], knots[j, segments]
            for i in range(n):
                ahead[i] = keep * here[i] + pull * end[i] + sd * normal(state)
        spread = math.exp(rate * length) * math.sqrt(_decayed(rate, length))
        # The mean sags towards zero between the knots, by this factor at most.
        sag = 1 / math.cosh(rate * length / 2)
        starts, lows, highs, reach = knots[j].reshape(-1), lower[j], upper[j], spread * EDGES[1]
        stops = starts[n:]
        for row in range(len(lows)):
            low, high = min(starts[row], stops[row]), max(starts[row], stops[row])
            lows[row], highs[row] = min(low, sag * low) - reach, max(high, sag * high) + reach
        _widen_outer_layers(layers, j, lows, highs, spread, state)


@helper
def _widen_outer_layers(
    layers: Layers, axis: int, lower: Vector, upper: Vector, spread: float, state: RandomState
) -> None:
    """They are rare, so a geometric number of rows is skipped before each."""
    row, mean_skip = -1, -1 / math.log1p(-_BEYOND[0])
    while True:
        row += 1 + int(exponential(state) * mean_skip)
        if row >= len(lower):
            return
        chance, layer = (1.0 - uniform(state)) * _BEYOND[0], 1
        while chance <= _BEYOND[layer]:
            layer += 1
        further = spread * (EDGES[layer + 1] - EDGES[1])
        layers[axis, row] = layer
        lower[row] -= further
        upper[row] += further


@helper
def _hit_chance(level: float, x: float, y: float, t: float) -> float:
    """That a Brownian bridge from x to y over the time t touches the level."""
    return math.exp(-2 * max((level - x) * (level - y), 0.0) / t)


@helper
def _hit_bound(level: float, x: float, y: float, t: float) -> float:
    """At least `_hit_chance`, since e^(4a) ≥ (1 + a + a²/2)⁴, and with no exponential."""
    gaps = max((level - x) * (level - y), 0.0)
    root = 8 * t * t / (8 * t * t + gaps * (4 * t + gaps))
    return (root * root) * (root * root)


@helper
def _exit_bound(edge: float, x: float, y: float, t: float) -> float:
    return _hit_bound(edge, x, y, t) + _hit_bound(-edge, x, y, t)


@helper
def _exit_chance(edge: float, x: float, y: float, t: float) -> float:
    """That a Brownian bridge from x to y over the time t is ever outside ±edge."""
    if max(abs(x), abs(y)) >= edge:
        return 1.0
    chance, shift, speed = 0.0, edge, -2 / t
    # The method of images: cross one edge; less cross both; plus cross three times, and so on.
    while True:
        up, down = speed * (shift - x) * (shift - y), speed * (shift + x) * (shift + y)
        if shift > edge and max(up, down) < _NEGLIGIBLE:
            return chance
        chance += math.exp(up) + math.exp(down)
        width = shift + edge
        up, down = speed * width * (width + x - y), speed * width * (width - x + y)
        if max(up, down) < _NEGLIGIBLE:
            return chance
        chance -= math.exp(up) + math.exp(down)
        shift += 2 * edge


@helper
def _either(chance: float, other: float) -> float:
    return chance + other - chance * other


@helper
def _step(before: float, now: float) -> tuple[float, float]:
    """For a bridge that ends at time 1: the share of its distance that is left, and the sd."""
    keep = (1 - now) / (1 - before)
    return keep, math.sqrt(keep * (now - before))


@helper
def _propose(level: float, times: Vector, path: Vector, count: int, state: RandomState) -> float:
    """A bridge given that it touches the level: one to twice the level, reflected once there.

    Returns the point that is furthest from zero.
    """
    free, touched, furthest = 0.0, level == 0, 0.0
    for k in range(count):
        keep, sd = _step(times[k], times[k + 1])
        last, free = free, 2 * level + keep * (free - 2 * level) + sd * normal(state)
        if level:
            gaps = (level - last) * (level - free)
            touched |= exponential(state) * (times[k + 1] - times[k]) >= 2 * gaps
        path[k + 1] = point = 2 * level - free if touched else free
        furthest = point if abs(point) > abs(furthest) else furthest
    return furthest


@helper
def _bridge_in_layer(
    layer: int, times: Vector, path: Vector, count: int, state: RandomState
) -> None:
    """B at times[1..count], given its layer. Outer layers cost no more tries than the first."""
    inner, outer = EDGES[layer], EDGES[layer + 1]
    times[0], times[count + 1], path[0], path[count + 1] = 0.0, 1.0, 0.0, 0.0
    while True:
        level = math.copysign(inner, uniform(state) - 0.5)
        furthest = _propose(level, times, path, count, state)
        if abs(furthest) >= outer:
            continue
        # Accept with the chance (leaves inner − leaves outer) / (touches level + touches −level).
        # A path with a point past the level is sure to touch it, as is any if the level is zero.
        sure = furthest * level >= level * level
        chance, touches, opposite, beyond = uniform(state), 1.0 if sure else 0.0, 0.0, 0.0
        for k in range(count + 1):
            x, y, t = path[k], path[k + 1], times[k + 1] - times[k]
            beyond += _exit_bound(outer, x, y, t)
            if layer:
                opposite += _hit_bound(-level, x, y, t)
            if not sure:
                touches = _either(touches, _hit_chance(level, x, y, t))
        if chance * (touches + opposite) < touches - beyond:
            return
        leaves, opposite, beyond = 1.0 if sure else 0.0, 0.0, 0.0
        for k in range(count + 1):
            x, y, t = path[k], path[k + 1], times[k + 1] - times[k]
            beyond = _either(beyond, _exit_chance(outer, x, y, t))
            if layer:
                opposite = _either(opposite, _hit_chance(-level, x, y, t))
            if not sure:
                leaves = _either(leaves, _exit_chance(inner, x, y, t))
        if chance * (touches + opposite) < leaves - beyond:
            return


@random_kernel
def _standard_bridges(
    layers: Layers, axis: int, rows: Indices, times: Vector, state: RandomState
) -> Vector:
    """One coordinate's B at each time, given the layer of its row.

    Most layers are the innermost, where the first free bridge mostly stays inside. So every row
    gets one, in loops that have no branch, and only the others are drawn again.
    """
    m, edge, state = len(rows), EDGES[1], fork(state)
    # With t and B padded in front, entry k + 1 is point k, and `follows` is 0 at a row's first.
    follows, t, path = np.empty(m + 1), np.empty(m + 1), np.empty(m + 1)
    follows[0] = follows[m] = t[0] = path[0] = 0.0
    keeps, sds = np.empty(m), np.empty(m)
    for k in range(m - 1):
        follows[k + 1] = rows[k + 1] == rows[k]
    for k in range(m):
        t[k + 1] = times[k]
    for k in range(m):
        keep, sds[k] = _step(follows[k] * t[k], t[k + 1])
        keeps[k] = follows[k] * keep
    last = 0.0
    for k in range(m):
        path[k + 1] = last = keeps[k] * last + sds[k] * normal(state)
    # Each point answers for the stretch before it, and a row's last for the stretch after it too.
    risks = keeps
    for k in range(m):
        before = _exit_bound(edge, follows[k] * path[k], path[k + 1], t[k + 1] - follows[k] * t[k])
        risks[k] = before + (1 - follows[k + 1]) * _exit_bound(edge, path[k + 1], 0.0, 1 - t[k + 1])
    row_times, row_path, settled = np.empty(m + 2), np.empty(m + 2), 0
    axis_layers = layers[axis]
    for k in range(m):
        chance, layer = uniform(state), int(axis_layers[np.uint64(rows[k])])
        if likely(chance >= risks[k] + layer) or k < settled:
            continue
        if not layer:
            x, y = follows[k] * path[k], path[k + 1]
            exits = _exit_chance(edge, x, y, t[k + 1] - follows[k] * t[k])
            if not follows[k + 1]:
                exits = _either(exits, _exit_chance(edge, y, 0.0, 1 - t[k + 1]))
            if chance >= exits:
                continue
        first, settled = k, k + 1
        while follows[first]:
            first -= 1
        while follows[settled]:
            settled += 1
        for i in range(settled - first):
            row_times[i + 1] = times[first + i]
        _bridge_in_layer(layer, row_times, row_path, settled - first, state)
        for i in range(settled - first):
            path[first + i + 1] = row_path[i + 1]
    return path[1:]


def draw_points(
    knots: Cube,
    layers: Layers,
    rows: Indices,
    shares: Vector,
    rates: Vector,
    length: float,
    state: RandomState,
) -> Matrix:
    """The path, given its layers, at each share of the way along the segment in each row.

    The points come in order of row, and then of share.
    """
    points = np.empty((len(rates), len(rows)))
    for j, rate in enumerate(rates.tolist()):
        growth = 2 * rate * length
        times = np.expm1(growth * shares) / np.expm1(growth) if rate else shares
        standard = _standard_bridges(layers, j, rows, times, state)
        _place(standard, knots[j], rows, shares, rate, length, points[j])
    return np.ascontiguousarray(points.T)


@kernel
def _place(
    standard: Vector,
    knots: Matrix,
    rows: Indices,
    shares: Vector,
    rate: float,
    length: float,
    points: Vector,
) -> None:
    """From B to one coordinate of the path."""
    starts, spread = knots.reshape(-1), math.sqrt(_decayed(rate, length))
    stops = starts[knots.shape[1] :]
    for k in range(len(rows)):
        row, keep, pull, scale = np.uint64(rows[k]), 1 - shares[k], shares[k], spread
        if rate:
            scale *= math.exp(rate * length * keep)
            keep, pull, _ = _bridge_step(rate, pull * length, length)
        points[k] = keep * starts[row] + pull * stops[row] + scale * standard[k]
