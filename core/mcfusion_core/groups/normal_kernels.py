"""Compiled loops over the groups of a normal model, for many points side by side.

A point is the p coefficients, sigma, and whatever else. `covariance_roots` has the q × q factor L
of each point, flattened. In units of sigma, a group's projected residuals are r = B u + noise,
where u is standard normal and the effects are L u.
"""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lane_algebra import factorise, solve_lower, solve_transposed
from mcfusion_core.numerics.lanes import WIDTH, Lanes, full, lane_kernel, load, store


@helper
def _residual(row: Vector, point: Matrix, precision: Lanes) -> Lanes:
    """`row` is a design and then an outcome. `precision` is 1 / sigma."""
    residual = full(row[-1])
    for column in range(len(row) - 1):
        residual -= row[column] * load(point, column)
    return residual * precision


@helper
def _loadings(slopes: Matrix, root: Matrix, precision: Lanes, out: Matrix) -> None:
    """B, row by row."""
    q = len(slopes)
    for a in range(q):
        for b in range(q):
            total = full(0.0)
            for k in range(b, q):
                total += slopes[a, k] * load(root, k * q + b)
            store(out, a * q + b, total * precision)


@helper
def _factorise_gram(loadings: Matrix, q: int, down: int, along: int, out: Matrix) -> None:
    """The Cholesky factor of I + B Bᵀ, where B[a, k] is at a · down + k · along."""
    for a in range(q):
        for b in range(a + 1):
            total = full(0.0)
            for k in range(q):
                total += load(loadings, a * down + k * along) * load(loadings, b * down + k * along)
            store(out, a * q + b, total)
    factorise(out, q)


@lane_kernel
def log_likelihoods(
    within: Matrix, slopes: Cube, projections: Cube, points: Matrix, covariance_roots: Matrix
) -> Vector:
    """Without the power of sigma."""
    q, p = projections.shape[1], projections.shape[2] - 1
    point, root, vector = lanes.table(points.shape[1]), lanes.table(q * q), lanes.table(q)
    loadings, factor = lanes.table(q * q), lanes.table(q * q)
    values = np.empty(len(points))
    for first in range(0, len(points), WIDTH):
        lanes.gather(points, first, point)
        lanes.gather(covariance_roots, first, root)
        precision, total = 1.0 / load(point, p), full(0.0)
        for i in range(len(within)):
            residual = _residual(within[i], point, precision)
            total -= 0.5 * residual * residual
        for j in range(len(slopes)):
            _loadings(slopes[j], root, precision, loadings)
            _factorise_gram(loadings, q, q, 1, factor)
            for a in range(q):
                store(vector, a, _residual(projections[j, a], point, precision))
            solve_lower(factor, vector)
            for a in range(q):
                standard = load(vector, a)
                total -= lanes.log(load(factor, a * q + a)) + 0.5 * standard * standard
        lanes.scatter(total, values, first)
    return values


@lane_kernel
def draw_effects(
    slopes: Cube,
    projections: Cube,
    points: Matrix,
    covariance_roots: Matrix,
    generator: np.random.Generator,
) -> Matrix:
    """Of shape (groups · q, points). u has the precision I + Bᵀ B, and the pull Bᵀ r."""
    q, p = projections.shape[1], projections.shape[2] - 1
    point, root, vector = lanes.table(points.shape[1]), lanes.table(q * q), lanes.table(q)
    loadings, factor = lanes.table(q * q), lanes.table(q * q)
    draws = np.empty((len(slopes) * q, len(points)))
    for first in range(0, len(points), WIDTH):
        lanes.gather(points, first, point)
        lanes.gather(covariance_roots, first, root)
        precision = 1.0 / load(point, p)
        for j in range(len(slopes)):
            _loadings(slopes[j], root, precision, loadings)
            _factorise_gram(loadings, q, 1, q, factor)
            for a in range(q):
                residual = _residual(projections[j, a], point, precision)
                for b in range(q):
                    before = load(vector, b) if a else full(0.0)
                    store(vector, b, before + residual * load(loadings, a * q + b))
            solve_lower(factor, vector)
            for a in range(q):
                for k in range(WIDTH):
                    vector[a, k] += generator.standard_normal()
            solve_transposed(factor, vector)
            for a in range(q):
                effect = full(0.0)
                for k in range(a + 1):
                    effect += load(root, a * q + k) * load(vector, k)
                lanes.scatter(effect, draws[j * q + a], first)
    return draws
