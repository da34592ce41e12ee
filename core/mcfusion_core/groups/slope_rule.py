"""Quadrature on a grid over q effects of each group, for many points side by side.

The effects are L · u with u standard normal, so a row has η + z · u, for z = Lᵀ slopes.
`numpy_rule` takes the same steps for any family.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core.groups import compiled_rows, numpy_rule
from mcfusion_core.groups.compiled_rows import POISSON, CompiledRows
from mcfusion_core.groups.numpy_rule import HOPELESS, NEAR_MODE, OVERFLOWING, SHORTENING
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import helper, kernel_using
from mcfusion_core.numerics.lanes import WIDTH, Lanes, full, load, some, store, where

# Logistic factors of at most 2 are multiplied, which saves logarithms. So many cannot overflow.
_FACTORS = 900


@dataclass(frozen=True)
class SlopeGrid(numpy_rule.NumpyGrid):
    """For any terms. Only the integrals are compiled."""

    rows: CompiledRows

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        q = roots.shape[1]
        flat_roots, nodes = roots.reshape(len(points), q * q), self.grid.nodes(q)
        return _log_integrals(self.rows, points, flat_roots, *nodes)


class _Work(NamedTuple):
    """The rows, and room for what depends on the points and the group."""

    rows: CompiledRows
    parameters: Matrix
    predictors: Matrix
    """z and then η, for each row in turn."""
    trial: Matrix
    gradient: Matrix
    mode: Matrix
    step: Matrix
    curvature: Matrix
    root: Matrix


@helper
def _log_integrand(work: _Work, j: int, derivatives: bool) -> Lanes:
    """At `trial`. The derivatives are its gradient, and minus the Hessian of its rows' part."""
    q, rows, table, value = len(work.trial), work.rows, work.predictors, full(0.0)
    for a in range(q):
        u = load(work.trial, a)
        value -= 0.5 * u * u
        store(work.gradient, a, -u)
    for k in range(q * q):
        store(work.curvature, k, 0.0)
    product, factors, poisson = full(1.0), 0, rows.loss == POISSON
    for i in range(rows.starts[j], rows.starts[j + 1]):
        at = (i - rows.starts[j]) * (q + 1)
        eta, weight = load(table, at + q), compiled_rows.row_weight(rows, work.parameters, i)
        for a in range(q):
            eta += load(table, at + a) * load(work.trial, a)
        odds = lanes.exp(eta if poisson else -abs(eta))
        loss = odds if poisson else lanes.maximum(eta, 0.0)
        if rows.powers[i]:
            product *= lanes.power(1.0 + odds, rows.powers[i])
            factors += rows.powers[i]
            if factors >= _FACTORS:
                value, product, factors = value - lanes.log(product), full(1.0), 0
        elif not poisson:
            loss += lanes.log1p(odds)
        value += rows.response[i] * eta - weight * loss
        if not derivatives:
            continue
        mean = variance = weight * odds
        if not poisson:
            rest = 1.0 / (1.0 + odds)
            mean, variance = where(eta > 0.0, weight, mean) * rest, variance * rest * rest
        for a in range(q):
            z = load(table, at + a)
            store(work.gradient, a, load(work.gradient, a) + z * (rows.response[i] - mean))
            for b in range(a + 1):
                before = load(work.curvature, a * q + b)
                store(work.curvature, a * q + b, before + z * variance * load(table, at + b))
    return value - lanes.log(product) if factors else value


@helper
def _find_mode(work: _Work, j: int) -> Lanes:
    """By Newton steps, into `mode` and `root`. Returns the log integrand near there."""
    q, value, share = len(work.trial), full(-math.inf), full(1.0)
    searching = share > 0.0
    for a in range(q):
        store(work.mode, a, store(work.step, a, 0.0))
    for count in range(numpy_rule.MOST_EVALUATIONS):
        for a in range(q):
            store(work.trial, a, load(work.mode, a) + share * load(work.step, a))
        ahead, rise = _log_integrand(work, j, True), full(0.0)
        lanes.factorise(work.curvature, q)
        lanes.solve_lower(work.curvature, work.gradient)
        for a in range(q):
            rise += load(work.gradient, a) * load(work.gradient, a)
        lanes.solve_transposed(work.curvature, work.gradient)
        gained = searching & (ahead >= value) if count else searching
        value, share = (
            where(gained, ahead, value),
            where(gained, 1.0, SHORTENING * share),
        )
        arrived = gained & ~((rise > NEAR_MODE + HOPELESS * abs(value)) & (value > OVERFLOWING))
        for a in range(q):
            step = where(gained, load(work.gradient, a), load(work.step, a))
            store(work.step, a, step)
            place = where(gained, load(work.trial, a), load(work.mode, a))
            store(work.mode, a, where(arrived, place + step, place))
        for k in range(q * q):
            store(work.root, k, where(gained, load(work.curvature, k), load(work.root, k)))
        searching &= ~arrived
        if not some(searching):
            break
    return value


@helper
def _log_integral(work: _Work, j: int, nodes: Matrix, log_weights: Vector) -> Lanes:
    q, near = len(work.trial), _find_mode(work, j)
    top, mass = full(OVERFLOWING), full(0.0)
    for k in range(len(nodes)):
        for a in range(q):
            store(work.trial, a, nodes[k, a])
        lanes.solve_transposed(work.root, work.trial)
        for a in range(q):
            store(work.trial, a, load(work.trial, a) + load(work.mode, a))
        value = _log_integrand(work, j, False) + log_weights[k]
        top, mass = compiled_rows.add_exponential(top, mass, value)
    total = where(mass == 0.0, -math.inf, top + lanes.log(mass))
    for a in range(q):
        total -= lanes.log(load(work.root, a * q + a))
    return where(near > OVERFLOWING, total, near)


@kernel_using("lanes.py", compiled_rows.__file__, numpy_rule.__file__)
def _log_integrals(
    rows: CompiledRows, points: Matrix, roots: Matrix, nodes: Matrix, log_weights: Vector
) -> Vector:
    """Their sum over the groups at each point. `roots` has each point's L, flattened."""
    q, values = rows.slopes.shape[1], np.empty(len(points))
    parameters, root = lanes.table(points.shape[1] + 1), lanes.table(q * q)
    vectors = lanes.table(q), lanes.table(q), lanes.table(q), lanes.table(q)
    matrices = lanes.table(q * q), lanes.table(q * q)
    work = _Work(rows, parameters, lanes.table(rows.longest * (q + 1)), *vectors, *matrices)
    for first in range(0, len(points), WIDTH):
        compiled_rows.take_points(rows, points, first, parameters)
        lanes.gather(roots, first, root)
        total = full(0.0)
        for j in range(len(rows.starts) - 1):
            for i in range(rows.starts[j], rows.starts[j + 1]):
                at = (i - rows.starts[j]) * (q + 1)
                store(work.predictors, at + q, compiled_rows.predictor(rows, parameters, i))
                for b in range(q):
                    z = full(0.0)
                    for a in range(b, q):
                        z += rows.slopes[i, a] * load(root, a * q + b)
                    store(work.predictors, at + b, z)
            total += _log_integral(work, j, nodes, log_weights)
        lanes.scatter(total, values, first)
    return values
