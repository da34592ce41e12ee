"""Normal rows with group effects, which integrate out in closed form.

Each group's rows are split into their projection on its q slopes and the rest. The rests of all
groups share one triangular factor, so an evaluation costs a few numbers a group and visits no row.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mcfusion_core.families.gaussian import triangular_factor
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalBlock, NormalSums
from mcfusion_core.groups import normal_kernels as kernels
from mcfusion_core.groups.integrated import IntegratedLikelihood
from mcfusion_core.groups.rows import GroupedRows
from mcfusion_core.model.subposterior import Capability, Description
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector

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
        values = kernels.log_likelihoods(
            self.within, self.slopes, self.projections, points, flat_roots
        )
        return values - self.count * np.log(points[:, self.within.shape[1] - 1])

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        flat_roots = roots.reshape(len(points), roots.shape[1] ** 2)
        return kernels.draw_effects(self.slopes, self.projections, points, flat_roots, generator).T


class NormalGroupsLikelihood(IntegratedLikelihood, LinearNormal):
    rule: NormalRule

    def __init__(self, description: Description, groups: GroupedRows) -> None:
        rule = NormalRule(groups)
        description = replace(description, size=len(rule.within) + rule.slopes.size)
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
