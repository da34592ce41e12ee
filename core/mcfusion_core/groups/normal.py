"""Normal rows with group effects, which integrate out in closed form.

Each group's rows are split into their projection on its q slopes and the rest. The rests of all
groups share one triangular factor, so an evaluation costs a few numbers a group and visits no row.
In units of sigma, a group's projected residuals are r = B u + noise, where u is standard normal and
the effects are L u. The kernels take each point's L flattened, as `covariance_roots`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcfusion_core.costs import Work
from mcfusion_core.families.gaussian import triangular_factor
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalBlock, NormalSums
from mcfusion_core.groups.integrated import IntegratedLikelihood
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.model.subposterior import Capability, Description
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.compiling import helper
from mcfusion_core.numerics.lanes import WIDTH, Lanes, full, lane_kernel, load, store

# Below this share of the largest, an eigenvalue of a group's slopes is rounding error.
_SINGULAR = 1e-13


class NormalRule:
    def __init__(self, groups: GroupedRows) -> None:
        rows = groups.rows
        table = np.column_stack([rows.design, rows.y.values - rows.offset])
        weighted = groups.slopes * rows.weight[:, None]
        grams = groups.sums(weighted[:, :, None] * groups.slopes[:, None])
        units = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))[..., None] + 1e-150
        values, axes = np.linalg.eigh(grams / units / units.swapaxes(1, 2))
        values = np.where(values > _SINGULAR, values, 0.0)[:, None]
        whiten = axes / units / np.sqrt(np.where(values > 0, values, np.inf))
        self.slopes: Cube = (units * axes * np.sqrt(values)).swapaxes(1, 2).copy()
        """Each group's slopes in an orthonormal basis of their span: shape (groups, q, q)."""
        crossed = np.stack([groups.sums(table * x[:, None]) for x in weighted.T], axis=1)
        self.projections: Cube = whiten.swapaxes(1, 2) @ crossed
        """Its design and outcome in that basis: shape (groups, q, p + 1)."""
        fits = (whiten @ self.projections).swapaxes(0, 1)
        for slope, fitted in zip(groups.slopes.T, fits, strict=True):
            table -= slope[:, None] * fitted[groups.codes]
        self.within = triangular_factor(table[:, :-1], table[:, -1], rows.weight).copy()
        self.count = float(rows.weight.sum())

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        flat_roots = roots.reshape(len(points), roots.shape[1] ** 2)
        values = _log_likelihoods(self.within, self.slopes, self.projections, points, flat_roots)
        return values - self.count * np.log(points[:, self.within.shape[1] - 1])

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        flat_roots = roots.reshape(len(points), roots.shape[1] ** 2)
        return _draw_effects(self.slopes, self.projections, points, flat_roots, generator).T


class NormalGroupsLikelihood(IntegratedLikelihood, LinearNormal):
    rule: NormalRule

    def __init__(self, description: Description, groups: GroupedRows) -> None:
        rule, self.groups = NormalRule(groups), groups
        description = replace(description, work=Work(rows=len(rule.within) + rule.slopes.size))
        super().__init__(description, groups.factor, groups.effect_labels(), rule)

    def capabilities(self) -> frozenset[Capability]:
        """The variance is linear in the squared sds only if there are no slopes."""
        return super().capabilities() - (set() if self.factor.is_intercept else {LinearNormal})

    def normal_sums(self) -> NormalSums:
        """One block within the groups, and one between them for each group size."""
        *coefficients, sigma, sd = self.description.parameters
        blocks = [NormalBlock(self.rule.within, self.rule.count - len(self.labels), {sigma: 1.0})]
        sizes = np.array([label.size for label in self.labels])
        for size in np.unique(sizes).tolist():
            means = self.rule.projections[sizes == size, 0]
            factor = triangular_factor(means[:, :-1], means[:, -1], np.ones(len(means)))
            blocks.append(NormalBlock(factor, len(means), {sigma: 1.0, sd: size}))
        return NormalSums(tuple(coefficients), blocks)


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
    lanes.factorise(out, q)


@lane_kernel
def _log_likelihoods(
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
            lanes.solve_lower(factor, vector)
            for a in range(q):
                standard = load(vector, a)
                total -= lanes.log(load(factor, a * q + a)) + 0.5 * standard * standard
        lanes.scatter(total, values, first)
    return values


@lane_kernel
def _draw_effects(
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
            lanes.solve_lower(factor, vector)
            for a in range(q):
                for k in range(WIDTH):
                    vector[a, k] += generator.standard_normal()
            lanes.solve_transposed(factor, vector)
            for a in range(q):
                effect = full(0.0)
                for k in range(a + 1):
                    effect += load(root, a * q + k) * load(vector, k)
                lanes.scatter(effect, draws[j * q + a], first)
    return draws
