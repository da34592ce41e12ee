"""Adaptive Gauss-Hermite quadrature in NumPy, for any row-wise family.

The nodes are placed about the mode of each group's u. The compiled rules are tested against this.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.integrated import hermite_nodes
from mcfusion_core.groups.rows import GroupedRows, chunks
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Mask, Matrix, Vector

# The search ends on a step of so many squared sds, or of this share of the value: then the point
# has no mass, and rounding hides the gain.
NEAR_MODE, HOPELESS = 0.05, 1e-10
# Only points with no mass need more evaluations in the search for the mode.
MOST_EVALUATIONS = 80
# A step that does not gain is cut to this share.
SHORTENING = 0.2
# Below this log value the curvature may overflow, and the value stands for the integral.
OVERFLOWING = -1e100
# Effects are drawn by independence Metropolis from a t about the mode, which is seldom refused.
_DEGREES, _METROPOLIS_STEPS = 5.0, 20


@dataclass(frozen=True)
class NumpyHermite:
    family: RowFamily
    groups: GroupedRows
    order: int

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        values = np.zeros(len(points))
        for chunk, _, integrand in self._integrands(points, roots):
            values[chunk] += integrand.log_integrals(self.order).sum(0)
        return values

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        effects = np.empty((len(points), len(self.groups), roots.shape[1]))
        for chunk, groups, integrand in self._integrands(points, roots):
            effects[chunk, groups] = integrand.draw(generator).swapaxes(0, 1)
        return effects.reshape(len(points), math.prod(effects.shape[1:]))

    def _integrands(self, points: Matrix, roots: Cube) -> Iterator[tuple[slice, slice, _Integrand]]:
        """For some of the points and some of the groups at a time."""
        p, done = self.groups.rows.design.shape[1], 0
        coefficients, extras = points[:, :p], points[:, p : p + len(self.family.extra_names)]
        for block in self.groups.blocks:
            groups, y = slice(done, done := done + len(block)), block.rows.y
            for chunk in chunks(len(points), len(block.rows)):
                eta = block.rows.design @ coefficients[chunk].T + block.rows.offset[:, None]
                integrand = _Integrand(self.family, block, y, eta, extras[chunk], roots[chunk])
                yield chunk, groups, integrand


@dataclass(frozen=True)
class _Integrand:
    """A function of u, of shape (groups, points, q), for each group and point.

    Arrays over the rows have the points on their last axis, since a shard may have very few rows.
    """

    family: RowFamily
    groups: GroupedRows
    y: Numbers
    eta: Matrix
    extras: Matrix
    roots: Cube
    """L for each point."""

    def log_value(self, u: Cube, eta: Matrix | None = None) -> Matrix:
        """`eta` is that at u, if it is known. It may be overwritten."""
        eta = self._eta_at(u) if eta is None else eta
        terms = self.family.log_likelihood(self.y, eta.T, self.extras)
        value: Matrix = self.groups.summing[0] @ terms.T - np.einsum("jpq,jpq->jp", u, u) / 2
        return value

    def log_integrals(self, order: int) -> Matrix:
        mode, root, near = self._mode()
        total = np.full(mode.shape[:2], -np.inf)
        for node, log_weight in zip(*hermite_nodes(order, mode.shape[2]), strict=True):
            value = self.log_value(mode + batched.solve_transposed(root, node))
            total = np.logaddexp(total, value + log_weight)
        return np.where(near > OVERFLOWING, total - batched.half_log_determinant(root), near)

    def draw(self, generator: np.random.Generator) -> Cube:
        """The effects, L · u."""
        mode, root, _ = self._mode()
        u, log_weights = mode.copy(), np.full(mode.shape[:2], -np.inf)
        for _ in range(_METROPOLIS_STEPS):
            t = generator.standard_normal(mode.shape)
            t /= np.sqrt(generator.chisquare(_DEGREES, (*mode.shape[:2], 1)) / _DEGREES)
            proposed = mode + batched.solve_transposed(root, t)
            weights = self.log_value(proposed)
            weights += (_DEGREES + mode.shape[2]) / 2 * np.log1p((t**2).sum(2) / _DEGREES)
            moved = weights + generator.standard_exponential(weights.shape) > log_weights
            u[moved], log_weights[moved] = proposed[moved], weights[moved]
        return np.stack(self._effects(u), axis=2)

    def _effects(self, u: Cube) -> list[Matrix]:
        return [
            reduce(np.add, (self.roots[:, a, b] * u[..., b] for b in range(a + 1)))
            for a in range(u.shape[2])
        ]

    def _eta_at(self, u: Cube) -> Matrix:
        eta: Matrix = self.groups.spreading @ np.concatenate(self._effects(u))
        eta += self.eta
        return eta

    def _mode(self) -> tuple[Cube, Cube, Matrix]:
        """By Newton steps. Then the negative Hessian's Cholesky factor, and the value near it."""
        shape = len(self.groups), self.eta.shape[1], self.roots.shape[1]
        mode, step, roots = np.zeros(shape), np.zeros(shape), np.empty((*shape, shape[2]))
        value, searching = np.full(shape[:2], -np.inf), np.ones(shape[:2], bool)
        for count in range(MOST_EVALUATIONS):
            if not (active := searching.sum(0) > 0).any():
                break
            columns = slice(None) if active.all() else active
            trial = mode[:, columns] + step[:, columns]
            ahead, gradient, root = self._of(active)._expansion(trial)
            half = batched.solve_lower(root, gradient)
            newton = batched.solve_transposed(root, half)
            # Each group stops by itself, so that no value depends on the batch or on the split.
            gained = searching[:, columns] & ((ahead >= value[:, columns]) | (count == 0))
            far = (half**2).sum(2) > NEAR_MODE + HOPELESS * np.abs(ahead)
            arrived = gained & ~(far & (ahead > OVERFLOWING))
            trial += np.where((arrived & np.isfinite(ahead))[..., None], newton, 0.0)
            step *= SHORTENING
            for kept, new in ((mode, trial), (step, newton), (roots, root), (value, ahead)):
                kept[:, columns] = np.where(gained.T, new.T, kept[:, columns].T).T
            searching[:, columns] &= ~arrived
        return mode, roots, value

    def _of(self, points: Mask) -> _Integrand:
        if points.all():
            return self
        eta = self.eta.compress(points, axis=1)
        return replace(self, eta=eta, extras=self.extras[points], roots=self.roots[points])

    def _expansion(self, u: Cube) -> tuple[Matrix, Cube, Cube]:
        """The log value, its gradient, and the Cholesky factor of the negative Hessian."""
        (_, once, twice), (groups, points, q) = self.groups.summing, u.shape
        eta = self._eta_at(u)
        first, second = self.family.slopes(self.y, eta.T, self.extras)
        gradient = np.einsum(
            "ajp,pab->jpb", (once @ first.T).reshape(q, groups, points), self.roots
        )
        # A row whose loss is not convex here, as an outlier's under a t, counts as flat.
        curvature = (twice @ np.minimum(second, 0).T).reshape(q, q, groups, points)
        hessian = np.einsum(
            "pac,adjp->jpcd", self.roots, np.einsum("abjp,pbd->adjp", curvature, self.roots)
        )
        root = batched.cholesky(np.eye(q) - hessian, least_pivot=1.0)
        return self.log_value(u, eta), gradient - u, root
