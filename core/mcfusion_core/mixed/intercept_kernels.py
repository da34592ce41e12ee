"""Compiled loops over the groups of a logistic or Poisson model with group intercepts.

Group j has the rows starts[j] to starts[j + 1], and the intercept v ~ N(0, 1 / precision). Up to a
factor that does not depend on v, its integrand is

    exp(events · v − Σ weightᵢ · b(ηᵢ + v) − precision · v² / 2),

which is log-concave and analytic. So the trapezoid rule converges geometrically, and the nodes can
stop where the integrand has fallen far enough. `odds` is always exp(η).
"""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel, vector_helper

DEPTH = 28.0
"""The nodes reach to where the integrand is e to minus this times its peak."""
# Steps that keep the error near e^−DEPTH: in conditional sds where the integrand is nearly normal,
# and in v where the limit is that eᶯ stops decaying π/2 from the real line.
_STEP_IN_SDS, _WIDEST_STEP = 0.84, 0.32
# On each side of the mode. Only a group with no events under an sd of over 80 needs more.
_MOST_NODES = 2048
_FURTHEST_MODE = 300.0
# Logistic factors 1 + e^(η + v) are multiplied eight at a time, which saves their logarithms.
_FACTORS, _LARGEST_FACTOR, _LARGEST_PRODUCT, _MOST_REPEATS = 8, 1e18, 1e150, 32


@helper
def _mean_and_variance(
    logistic: int, odds: Vector, weight: Vector, v: float
) -> tuple[float, float]:
    growth, mean, variance = math.exp(v), 0.0, 0.0
    for i in range(len(odds)):
        x = odds[i] * growth
        rest = 1 / (1 + x) if logistic else 1.0
        mean += weight[i] * x * rest
        variance += weight[i] * x * rest * rest
    return mean, variance


@helper
def _mode(
    logistic: int, odds: Vector, weight: Vector, events: float, precision: float
) -> tuple[float, float]:
    """Roughly, by safeguarded Newton steps, and the curvature there. NaN if it is out of reach."""
    v, low, high = 0.0, -_FURTHEST_MODE, _FURTHEST_MODE
    for _ in range(400):
        mean, variance = _mean_and_variance(logistic, odds, weight, v)
        slope, curvature = events - mean - precision * v, variance + precision
        step = slope / curvature
        if slope * step < 0.1:
            return (v + step if abs(step) < 0.5 else v), curvature
        if not abs(step) < math.inf:
            break
        low, high = (v, high) if slope > 0 else (low, v)
        v += max(min(step, 2 + abs(v)), -2 - abs(v))
        if not low < v < high:
            v = (low + high) / 2
    return math.nan, math.nan


@helper
def _subtract_softplus(
    eta: Vector, odds: Vector, weight: Vector, first: float, step: float, out: Vector, work: Matrix
) -> None:
    """Takes Σ weightᵢ · log(1 + e^(ηᵢ + v)) from `out`, where work[0] holds eᵛ at each node."""
    n, growth, product, queue = len(out), work[0], work[1], work[2]
    waiting, safe = 0, abs(first) + step * n < _FURTHEST_MODE
    product[:n] = 1.0
    for i in range(len(odds)):
        repeats = weight[i]
        if not (safe and odds[i] * growth[n - 1] < _LARGEST_FACTOR):
            for k in range(n):
                x = eta[i] + first + k * step
                out[k] -= repeats * (max(x, 0.0) + math.log1p(math.exp(-abs(x))))
        elif repeats > _MOST_REPEATS or repeats != math.floor(repeats):
            for k in range(n):
                out[k] -= repeats * math.log1p(odds[i] * growth[k])
        else:
            for _ in range(int(repeats)):
                queue[waiting] = odds[i]
                waiting += 1
                if waiting == _FACTORS:
                    waiting = 0
                    _multiply_eight(queue, growth, product, n)
                    if product[n - 1] > _LARGEST_PRODUCT:
                        for k in range(n):
                            out[k] -= math.log(product[k])
                            product[k] = 1.0
    if waiting:
        queue[waiting:_FACTORS] = 0.0
        _multiply_eight(queue, growth, product, n)
    if product[n - 1] > 1:
        for k in range(n):
            out[k] -= math.log(product[k])


@helper
def _multiply_eight(odds: Vector, growth: Vector, product: Vector, n: int) -> None:
    a, b, c, d, e, f, g, h = odds[0], odds[1], odds[2], odds[3], odds[4], odds[5], odds[6], odds[7]
    for k in range(n):
        x = growth[k]
        first = ((1 + a * x) * (1 + b * x)) * ((1 + c * x) * (1 + d * x))
        product[k] *= first * (((1 + e * x) * (1 + f * x)) * ((1 + g * x) * (1 + h * x)))


@helper
def _log_integrand(
    logistic: int,
    eta: Vector,
    odds: Vector,
    weight: Vector,
    events: float,
    precision: float,
    first: float,
    step: float,
    out: Vector,
    work: Matrix,
) -> None:
    """At v = first, first + step and so on, into `out`."""
    total = 0.0 if logistic else _mean_and_variance(0, odds, weight, 0.0)[0]
    growth, ratio = math.exp(first), math.exp(step)
    for k in range(len(out)):
        v = first + k * step
        if k % 64 == 63:
            growth = math.exp(v)  # Repeated products would drift.
        work[0, k], out[k] = growth, (events - precision * v / 2) * v
        if total:
            out[k] -= total * growth
        growth *= ratio
    if logistic:
        _subtract_softplus(eta, odds, weight, first, step, out, work)


@vector_helper
def _exponentiate(values: Vector, top: float) -> float:
    """exp(values − top) in place, and its sum. Unlike the library's exp, this vectorises.

    It is the 256th power of a Taylor series, right to 1e-12 down to e⁻³⁰ and to 1e-11 at e⁻⁵⁰.
    """
    total = 0.0
    for k in range(len(values)):
        x = (values[k] - top) / 256
        x = -0.5 if x < -0.5 else x
        y = 1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880)))
        y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * y)))))
        for _ in range(8):
            y *= y
        values[k] = y
        total += y
    return total


@helper
def _nodes(
    logistic: int,
    eta: Vector,
    odds: Vector,
    weight: Vector,
    events: float,
    precision: float,
    depth: float,
    work: Matrix,
) -> tuple[float, float, int, int, float]:
    """Leaves the integrand over its peak in work[3, low:high].

    Returns the first node, the step, low, high and the log integral, which is NaN on failure.
    """
    mode, curvature = _mode(logistic, odds, weight, events, precision)
    step = 1 / math.sqrt(curvature / _STEP_IN_SDS**2 + 1 / _WIDEST_STEP**2)
    half, values = math.sqrt(2 * depth / curvature) / step + 2, work[3]
    if not half < _MOST_NODES:
        return 0.0, 0.0, 0, 0, math.nan
    low = start = _MOST_NODES - int(half)
    high = stop = _MOST_NODES + int(half) + 1
    top = -math.inf
    while True:
        first = mode + (start - _MOST_NODES) * step
        new = values[start:stop]
        _log_integrand(logistic, eta, odds, weight, events, precision, first, step, new, work)
        for value in new:
            top = max(top, value)
        left = values[low] > top - depth
        end, inner = (low, low + 1) if left else (high - 1, high - 2)
        if not values[end] > top - depth:
            break
        # By concavity it falls at least as fast as it does at the end.
        fall = max(values[inner] - values[end], 1e-9)
        more = int(min((values[end] - top + depth) / fall + 1, high - low))
        if left:
            start, stop, low = low - more, low, low - more
        else:
            start, stop, high = high, high + more, high + more
        if low < 0 or high > 2 * _MOST_NODES:
            return 0.0, 0.0, 0, 0, math.nan
    while values[low + 1] < top - depth:
        low += 1
    while values[high - 2] < top - depth:
        high -= 1
    total = _exponentiate(values[low:high], top)
    scale = step * math.sqrt(precision / (2 * math.pi))
    return mode + (low - _MOST_NODES) * step, step, low, high, top + math.log(total * scale)


@kernel
def log_integrals(
    logistic: int,
    eta: Matrix,
    odds: Matrix,
    weight: Vector,
    starts: Indices,
    events: Vector,
    precision: Vector,
) -> Vector:
    """The sum over groups of the log integral, for each row of `eta` and its `precision`."""
    totals, work = np.zeros(len(eta)), np.empty((4, 2 * _MOST_NODES))
    for point in range(len(eta)):
        for j in range(len(events)):
            a, b = starts[j], starts[j + 1]
            rows = eta[point, a:b], odds[point, a:b], weight[a:b]
            totals[point] += _nodes(logistic, *rows, events[j], precision[point], DEPTH, work)[4]
    return totals


@kernel
def posterior_nodes(
    logistic: int,
    eta: Vector,
    odds: Vector,
    weight: Vector,
    starts: Indices,
    events: Vector,
    precision: float,
    depth: float,
) -> tuple[float, Indices, Vector, Vector]:
    """The sum of the log integrals; where each group's nodes start; their v and probabilities."""
    work, edges = np.empty((4, 2 * _MOST_NODES)), np.zeros(len(starts), np.int64)
    total, places, chances = 0.0, np.empty(0), np.empty(0)
    for j in range(len(events)):
        a, b = starts[j], starts[j + 1]
        rows = eta[a:b], odds[a:b], weight[a:b]
        first, step, low, high, value = _nodes(logistic, *rows, events[j], precision, depth, work)
        total, at, mass = total + value, edges[j], 0.0
        edges[j + 1] = at + high - low
        if edges[j + 1] > len(places):
            room = np.empty(edges[j + 1])
            places, chances = np.concatenate((places, room)), np.concatenate((chances, room))
        for k in range(low, high):
            mass += work[3, k]
        for k in range(high - low):
            places[at + k], chances[at + k] = first + k * step, work[3, low + k] / mass
    return total, edges, places[: edges[-1]], chances[: edges[-1]]


@kernel
def node_moments(
    logistic: int,
    design: Matrix,
    odds: Vector,
    weight: Vector,
    starts: Indices,
    edges: Indices,
    places: Vector,
    chances: Vector,
) -> tuple[Vector, Vector, Matrix, Matrix]:
    """What the rows do as their group's intercept runs over its nodes.

    For each row: its weighted b′ and b″, averaged over the nodes. For each node: Σ weight · b′ · x
    and then Σ weight · b′, of shape (p + 1, nodes); and the greatest and least ratio of a row's b″
    to its average, of shape (2, nodes).
    """
    n, p = design.shape
    means, variances = np.zeros(n), np.zeros(n)
    sums, ratios = np.zeros((p + 1, len(places))), np.ones((2, len(places)))
    growths, first, second = np.exp(places), np.empty(len(places)), np.empty(len(places))
    for j in range(len(starts) - 1):
        a, b = edges[j], edges[j + 1]
        growth, chance, most, least = growths[a:b], chances[a:b], ratios[0, a:b], ratios[1, a:b]
        for i in range(starts[j], starts[j + 1]):
            for k in range(b - a):
                x = odds[i] * growth[k]
                rest = 1 / (1 + x) if logistic else 1.0
                first[k] = weight[i] * x * rest
                second[k] = first[k] * rest
            mean = variance = 0.0
            for k in range(b - a):
                mean += chance[k] * first[k]
                variance += chance[k] * second[k]
            means[i], variances[i] = mean, variance
            if variance > 0:
                for k in range(b - a):
                    ratio = second[k] / variance
                    most[k], least[k] = max(most[k], ratio), min(least[k], ratio)
            for column in range(p + 1):
                x, out = design[i, column] if column < p else 1.0, sums[column, a:b]
                for k in range(b - a):
                    out[k] += x * first[k]
    return means, variances, sums, ratios


@kernel
def draw_intercepts(
    logistic: int,
    eta: Matrix,
    odds: Matrix,
    weight: Vector,
    starts: Indices,
    events: Vector,
    precisions: Vector,
    generator: np.random.Generator,
) -> Matrix:
    """Exact draws of shape (points, groups), by rejection under a tangent each side of the mode."""
    draws, work = np.full((len(eta), len(events)), np.nan), np.empty((4, _FACTORS))
    out = work[3]
    for point, precision in enumerate(precisions):
        for j in range(len(events)):
            a, b = starts[j], starts[j + 1]
            rows = eta[point, a:b], odds[point, a:b], weight[a:b]
            mode, curvature = _mode(logistic, rows[1], rows[2], events[j], precision)
            reach, rise, fall = 0.6 / math.sqrt(curvature), 0.0, 0.0
            while min(rise, fall) * reach < 0.2:
                reach *= 2
                below, above = mode - reach, mode + reach
                rise = events[j] - precision * below
                rise -= _mean_and_variance(logistic, rows[1], rows[2], below)[0]
                fall = precision * above - events[j]
                fall += _mean_and_variance(logistic, rows[1], rows[2], above)[0]
            if not rise + fall + reach < math.inf:
                continue
            first = mode - reach
            _log_integrand(logistic, *rows, events[j], precision, first, 2 * reach, out[:2], work)
            across = (out[1] - out[0] + 2 * reach * fall) / (rise + fall)
            peak, top = first + across, out[0] + rise * across
            while math.isfinite(top) and math.isnan(draws[point, j]):
                drop, is_left = generator.standard_exponential(), generator.random()
                v = peak - drop / rise if is_left < fall / (rise + fall) else peak + drop / fall
                _log_integrand(logistic, *rows, events[j], precision, v, 0.0, out[:1], work)
                if out[0] + generator.standard_exponential() > top - drop:
                    draws[point, j] = v
    return draws
