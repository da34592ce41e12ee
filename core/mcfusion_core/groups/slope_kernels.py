"""Adaptive Gauss-Hermite quadrature over q effects of each group, for many points side by side.

The losses and the points are those of `intercept_kernels`, but a point ends with the factor's
parameters. The effects are L · u with u standard normal, so a row has η + z · u, for z = Lᵀ slopes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from mcfusion_core.groups.intercept_kernels import (
    LOGISTIC,
    MOST_REPEATS,
    NEGATIVE_BINOMIAL,
    POISSON,
)
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lane_algebra import factorise, solve_lower, solve_transposed
from mcfusion_core.numerics.lanes import WIDTH, Lanes, full, lane_kernel, load, some, store, where

# The search ends on a step of so many squared sds, or of this share of the value: then the point
# has no mass, and rounding hides the gain.
_NEAR_MODE, _HOPELESS = 0.05, 1e-10
# Only points with no mass need more evaluations in the search for the mode.
_MOST_EVALUATIONS = 80
# A step that does not gain is cut to this share.
_SHORTENING = 0.2
# Below this log value the curvature may overflow, and the value stands for the integral.
_OVERFLOWING = -1e100
# Logistic factors of at most 2 are multiplied, which saves logarithms. So many cannot overflow.
_FACTORS = 1_000


class _Tables(NamedTuple):
    """Each has `WIDTH` columns."""

    rows: Matrix
    """η, the weight and z, for each row of one group in turn."""
    trial: Matrix
    gradient: Matrix
    curvature: Matrix
    mode: Matrix
    step: Matrix
    root: Matrix


@helper
def _log_integrand(loss: int, response: Vector, tables: _Tables, derivatives: bool) -> Lanes:
    """At `trial`. The derivatives are its gradient, and minus the Hessian of its rows' part."""
    q, rows, value = len(tables.trial), tables.rows, full(0.0)
    for a in range(q):
        u = load(tables.trial, a)
        value -= 0.5 * u * u
        store(tables.gradient, a, -u)
    for k in range(q * q):
        store(tables.curvature, k, 0.0)
    product, factors = full(1.0), 0
    for i in range(len(response)):
        at = i * (q + 2) + 2
        eta, weight = load(rows, at - 2), load(rows, at - 1)
        for a in range(q):
            eta += load(rows, at + a) * load(tables.trial, a)
        odds = lanes.exp(eta if loss == POISSON else -abs(eta))
        term, repeats = odds if loss == POISSON else lanes.maximum(eta, 0.0), lanes.lane(weight, 0)
        if loss == LOGISTIC and repeats <= MOST_REPEATS and repeats == int(repeats):
            for _ in range(int(repeats)):
                product, factors = product * (1.0 + odds), factors + 1
            if factors >= _FACTORS:
                value, product, factors = value - lanes.log(product), full(1.0), 0
        elif loss != POISSON:
            term += lanes.log1p(odds)
        value += response[i] * eta - weight * term
        if not derivatives:
            continue
        mean = variance = weight * odds
        if loss != POISSON:
            rest = 1.0 / (1.0 + odds)
            mean, variance = where(eta > 0.0, weight, mean) * rest, variance * rest * rest
        for a in range(q):
            z = load(rows, at + a)
            store(tables.gradient, a, load(tables.gradient, a) + z * (response[i] - mean))
            for b in range(a + 1):
                before = load(tables.curvature, a * q + b)
                store(tables.curvature, a * q + b, before + z * variance * load(rows, at + b))
    return value - lanes.log(product) if factors else value


@helper
def _find_mode(loss: int, response: Vector, tables: _Tables) -> Lanes:
    """By Newton steps, into `mode` and `root`. Returns the log integrand near there."""
    q, value, share = len(tables.trial), full(-math.inf), full(1.0)
    searching = share > 0.0
    for a in range(q):
        store(tables.mode, a, store(tables.step, a, 0.0))
    for count in range(_MOST_EVALUATIONS):
        for a in range(q):
            store(tables.trial, a, load(tables.mode, a) + share * load(tables.step, a))
        ahead, rise = _log_integrand(loss, response, tables, True), full(0.0)
        factorise(tables.curvature, q)
        solve_lower(tables.curvature, tables.gradient)
        for a in range(q):
            rise += load(tables.gradient, a) * load(tables.gradient, a)
        solve_transposed(tables.curvature, tables.gradient)
        gained = searching & (ahead >= value) if count else searching
        value, share = where(gained, ahead, value), where(gained, 1.0, _SHORTENING * share)
        arrived = gained & ~((rise > _NEAR_MODE + _HOPELESS * abs(value)) & (value > _OVERFLOWING))
        for a in range(q):
            step = store(
                tables.step, a, where(gained, load(tables.gradient, a), load(tables.step, a))
            )
            place = where(gained, load(tables.trial, a), load(tables.mode, a))
            store(tables.mode, a, where(arrived, place + step, place))
        for k in range(q * q):
            store(tables.root, k, where(gained, load(tables.curvature, k), load(tables.root, k)))
        searching &= ~arrived
        if not some(searching):
            break
    return value


@helper
def _log_integral(
    loss: int, response: Vector, tables: _Tables, nodes: Matrix, log_weights: Vector
) -> Lanes:
    q, near = len(tables.trial), _find_mode(loss, response, tables)
    top, mass = full(_OVERFLOWING), full(0.0)
    for k in range(len(nodes)):
        for a in range(q):
            store(tables.trial, a, nodes[k, a])
        solve_transposed(tables.root, tables.trial)
        for a in range(q):
            store(tables.trial, a, load(tables.trial, a) + load(tables.mode, a))
        value = _log_integrand(loss, response, tables, False) + log_weights[k]
        ratio = lanes.exp(-abs(value - top))
        mass, top = where(value > top, mass * ratio + 1.0, mass + ratio), lanes.maximum(top, value)
    total = where(mass == 0.0, -math.inf, top + lanes.log(mass))
    for a in range(q):
        total -= lanes.log(load(tables.root, a * q + a))
    return where(near > _OVERFLOWING, total, near)


@lane_kernel
def log_integrals(
    loss: int,
    design: Matrix,
    offset: Vector,
    weight: Vector,
    response: Vector,
    starts: Indices,
    slopes: Matrix,
    points: Matrix,
    covariance_roots: Matrix,
    nodes: Matrix,
    log_weights: Vector,
) -> Vector:
    """Their sum over the groups at each point. `covariance_roots` has each point's L, flattened."""
    p, q, most = design.shape[1], slopes.shape[1], 0
    for j in range(len(starts) - 1):
        most = max(most, starts[j + 1] - starts[j])
    point, root, rows = (
        lanes.table(points.shape[1]),
        lanes.table(q * q),
        lanes.table(most * (q + 2)),
    )
    trial, gradient, mode, step = lanes.table(q), lanes.table(q), lanes.table(q), lanes.table(q)
    tables = _Tables(rows, trial, gradient, lanes.table(q * q), mode, step, lanes.table(q * q))
    totals = lanes.table(-(-len(points) // WIDTH))
    for block in range(len(totals)):
        lanes.gather(points, block * WIDTH, point)
        lanes.gather(covariance_roots, block * WIDTH, root)
        dispersion = load(point, p) if loss == NEGATIVE_BINOMIAL else full(1.0)
        shift, r, total = lanes.log(dispersion), 1.0 / dispersion, full(0.0)
        for j in range(len(starts) - 1):
            for i in range(starts[j], starts[j + 1]):
                at, eta = (i - starts[j]) * (q + 2) + 2, shift + offset[i]
                for column in range(p):
                    eta += design[i, column] * load(point, column)
                store(rows, at - 2, eta)
                store(rows, at - 1, weight[i] * r + response[i] * (loss == NEGATIVE_BINOMIAL))
                for b in range(q):
                    z = full(0.0)
                    for a in range(b, q):
                        z += slopes[i, a] * load(root, a * q + b)
                    store(rows, at + b, z)
            own = response[starts[j] : starts[j + 1]]
            total += _log_integral(loss, own, tables, nodes, log_weights)
        store(totals, block, total)
    return totals.ravel()[: len(points)]
