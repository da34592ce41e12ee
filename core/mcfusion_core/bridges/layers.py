"""Layered bridges, with no time grid.

Every coordinate is an Ornstein-Uhlenbeck bridge with its own rate p, and p = 0 is Brownian. On a
segment of length h it is its mean plus e^(−pt) · √τ(h) · B(τ(t) / τ(h)), where B is a standard
Brownian bridge and τ(t) = (e^(2pt) − 1) / 2p. A layer is a range for sup |B|, which has
Kolmogorov's distribution (Beskos, Papaspiliopoulos and Roberts 2008).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from mcfusion_core.numerics.arrays import Cube, IndexMatrix, Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel
from mcfusion_core.numerics.intervals import Interval

# Layer k is EDGES[k] < sup |B| ≤ EDGES[k + 1]. The last edge is beyond a 53-bit uniform's reach.
EDGES = np.concatenate([[0.0], 1.3 + 0.35 * np.arange(10)])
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
    start: Matrix,
    end: Matrix,
    rates: Vector,
    duration: float,
    segments: int,
    generator: np.random.Generator,
) -> tuple[Cube, IndexMatrix, Interval]:
    """Cut n bridges into segments, and draw a box that holds each segment's whole path.

    Returns the knots, of shape (segments + 1, n, d); then the layers and the boxes, of shape
    (segments · n, d), where row s · n + i is segment s of bridge i.
    """
    n, d = start.shape
    knots = np.empty((segments + 1, n, d))
    knots[0], knots[-1] = start, end
    generator.standard_normal(out=knots[1:-1])
    uniforms = generator.random((segments * n, d))
    layers, lower, upper = _fill_layers(knots, uniforms, rates, duration / segments)
    return knots, layers, Interval(lower, upper)


@kernel
def _fill_layers(
    knots: Cube, uniforms: Matrix, rates: Vector, length: float
) -> tuple[IndexMatrix, Matrix, Matrix]:
    """The inner knots come as standard normals, and are turned into the bridge in place."""
    segments, n, d = len(knots) - 1, knots.shape[1], knots.shape[2]
    layers = np.empty(uniforms.shape, np.int64)
    lower, upper, ends = np.empty_like(uniforms), np.empty_like(uniforms), knots.reshape(-1, d)
    for j in range(d):
        for s in range(segments - 1):
            keep, pull, sd = _bridge_step(rates[j], length, (segments - s) * length)
            for i in range(n):
                mean = keep * knots[s, i, j] + pull * knots[segments, i, j]
                knots[s + 1, i, j] = mean + sd * knots[s + 1, i, j]
        spread = math.exp(rates[j] * length) * math.sqrt(_decayed(rates[j], length))
        # The mean sags towards zero between the knots, by this factor at most.
        sag = 1 / math.cosh(rates[j] * length / 2)
        for row in range(len(uniforms)):
            chance = 1.0 - uniforms[row, j]
            layer = np.uint32(chance <= _BEYOND[0]) + np.uint32(chance <= _BEYOND[1])
            while chance <= _BEYOND[layer]:
                layer += np.uint32(1)
            a, b = ends[row, j], ends[np.uint32(row + n), j]
            low, high, reach = min(a, b), max(a, b), spread * EDGES[layer + np.uint32(1)]
            layers[row, j] = layer
            lower[row, j] = min(low, sag * low) - reach
            upper[row, j] = max(high, sag * high) + reach
    return layers, lower, upper


@helper
def _hit_bound(level: float, times: Vector, path: Vector, count: int) -> float:
    """At least `_hit_chance`, and with no exponential to work out."""
    total = 0.0
    for k in range(count + 1):
        # e^(4a) ≥ (1 + a + a²/2)⁴, with a = gaps / 2t
        gaps, t = max((level - path[k]) * (level - path[k + 1]), 0.0), times[k + 1] - times[k]
        total += (8 * t * t / (8 * t * t + gaps * (4 * t + gaps))) ** 4
    return total


@helper
def _exit_chance(edge: float, times: Vector, path: Vector, count: int) -> float:
    """That a Brownian path through these points, all inside ±edge, leaves ±edge between them."""
    total = 0.0
    for k in range(count + 1):
        x, y, speed = path[k], path[k + 1], -2 / (times[k + 1] - times[k])
        chance, shift = 0.0, edge
        # The method of images: cross one edge; less cross both; plus cross three times, and so on.
        while True:
            up, down = speed * (shift - x) * (shift - y), speed * (shift + x) * (shift + y)
            if shift > edge and max(up, down) < _NEGLIGIBLE:
                break
            chance += math.exp(up) + math.exp(down)
            width = shift + edge
            up, down = speed * width * (width + x - y), speed * width * (width - x + y)
            if max(up, down) < _NEGLIGIBLE:
                break
            chance -= math.exp(up) + math.exp(down)
            shift += 2 * edge
        total += chance - total * chance
    return total


@helper
def _hit_chance(level: float, times: Vector, path: Vector, count: int) -> float:
    """That a Brownian path from 0 through these points touches the level."""
    total = 0.0
    for k in range(count + 1):
        gaps = (level - path[k]) * (level - path[k + 1])
        if gaps <= 0:
            return 1.0
        chance = math.exp(-2 * gaps / (times[k + 1] - times[k]))
        total += chance - total * chance
    return total


@helper
def _free_bridge(
    end: float, times: Vector, path: Vector, count: int, generator: np.random.Generator
) -> None:
    path[0], path[count + 1] = 0.0, end
    for k in range(count):
        share = (times[k + 1] - times[k]) / (1 - times[k])
        sd = math.sqrt(share * (1 - times[k + 1]))
        path[k + 1] = path[k] + share * (end - path[k]) + sd * generator.standard_normal()


@helper
def _bridge_through(
    level: float, times: Vector, path: Vector, count: int, generator: np.random.Generator
) -> None:
    """A bridge given that it touches the level: one to twice the level, reflected once there."""
    _free_bridge(2 * level, times, path, count, generator)
    touched = False
    for k in range(count + 1):
        if not touched:
            gaps = (level - path[k]) * (level - path[k + 1])
            touched = generator.standard_exponential() * (times[k + 1] - times[k]) >= 2 * gaps
        if touched:
            path[k + 1] = 2 * level - path[k + 1]


@helper
def _bridge_in_layer(
    layer: int, times: Vector, path: Vector, count: int, generator: np.random.Generator
) -> None:
    """B at times[1..count], given its layer. Outer layers cost no more tries than the first."""
    inner, outer = EDGES[layer], EDGES[layer + 1]
    while True:
        level = 0.0
        if layer:
            level = inner if generator.random() < 0.5 else -inner
            _bridge_through(level, times, path, count, generator)
        else:
            _free_bridge(0.0, times, path, count, generator)
        furthest = 0.0
        for k in range(count):
            furthest = max(furthest, abs(path[k + 1]))
        if furthest >= outer:
            continue
        # Accept with the chance (leaves inner − leaves outer) / (touches level + touches −level).
        chance, touches, opposite = generator.random(), 1.0, 0.0
        if layer:
            touches = _hit_chance(level, times, path, count)
            opposite = _hit_bound(-level, times, path, count)
        beyond = _hit_bound(outer, times, path, count) + _hit_bound(-outer, times, path, count)
        if chance * (touches + opposite) < touches - beyond:
            return
        if layer:
            opposite = _hit_chance(-level, times, path, count)
        leaves = 1.0 if furthest >= inner else _exit_chance(inner, times, path, count)
        if chance * (touches + opposite) < leaves - _exit_chance(outer, times, path, count):
            return


@kernel
def draw_points(
    knots: Cube,
    layers: IndexMatrix,
    rows: Indices,
    shares: Vector,
    rates: Vector,
    length: float,
    generator: np.random.Generator,
) -> Matrix:
    """The path, given its layers, at each share of the way along the segment in each row.

    The points come in order of row, and then of share.
    """
    _, n, d = knots.shape
    ends, points = knots.reshape(-1, d), np.empty((len(rows), d))
    times, path = np.empty(len(rows) + 2), np.empty(len(rows) + 2)
    for j, rate in enumerate(rates):
        first, spread = 0, math.sqrt(_decayed(rate, length))
        while first < len(rows):
            row, count = rows[first], 0
            while first + count < len(rows) and rows[first + count] == row:
                share = shares[first + count]
                if rate:
                    share = math.expm1(2 * rate * length * share) / math.expm1(2 * rate * length)
                count += 1
                times[count] = share
            times[0], times[count + 1] = 0.0, 1.0
            _bridge_in_layer(layers[row, j], times, path, count, generator)
            for k in range(count):
                keep, pull, scale = 1 - shares[first + k], shares[first + k], spread
                if rate:
                    scale *= math.exp(rate * length * keep)
                    keep, pull, _ = _bridge_step(rate, pull * length, length)
                mean = keep * ends[row, j] + pull * ends[row + n, j]
                points[first + k, j] = mean + scale * path[k + 1]
            first += count
    return points
