"""Quadrature on a grid in NumPy, for any row-wise family.

The nodes are placed about the mode of each group's u. The compiled rules are tested against this.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mcfusion_core.errors import FusionError
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.outcomes import Numbers
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.grids import Grid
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
# From beyond this η, Newton steps on an exponential or a saturated loss would take too long.
_MODERATE_ETA = 10.0
# Effects are drawn by independence Metropolis from t distributions with these degrees of freedom.
_DEGREES = 5.0
# It takes so many times the steps in which a chain forgets its start, between these limits.
_FORGETTINGS, _FEWEST_STEPS, _MOST_STEPS = 6, 16, 3_000
# This share of the proposals are as wide as the prior.
_WIDE_SHARE = 0.3


@dataclass(frozen=True)
class NumpyGrid:
    family: RowFamily
    groups: GroupedRows
    grid: Grid

    def log_integrals(self, points: Matrix, roots: Cube) -> Vector:
        return self._summed(self.integrate, points, roots)

    def log_upper_bounds(self, points: Matrix, roots: Cube) -> Vector:
        """On `log_integrals`, if the rows are log-concave."""
        return self._summed(Integrand.log_upper_bounds, points, roots)

    def draw_effects(self, points: Matrix, roots: Cube, generator: np.random.Generator) -> Matrix:
        effects = np.empty((len(points), len(self.groups), roots.shape[1]))
        for chunk, groups, integrand in self._integrands(points, roots):
            by_term = integrand.effects(self.draw(integrand, generator))
            effects[chunk, groups] = np.stack(by_term, axis=2).swapaxes(0, 1)
        return effects.reshape(len(points), math.prod(effects.shape[1:]))

    def integrate(self, integrand: Integrand) -> Matrix:
        mode, root, near = integrand.mode()
        total = np.full(mode.shape[:2], -np.inf)
        for node, log_weight in zip(*self.grid.nodes(mode.shape[2]), strict=True):
            value = integrand.log_value(mode + batched.solve_transposed(root, node))
            total = np.logaddexp(total, value + log_weight)
        return np.where(near > OVERFLOWING, total - batched.half_log_determinant(root), near)

    def draw(self, integrand: Integrand, generator: np.random.Generator) -> Cube:
        return integrand.metropolis(*integrand.mode()[:2], generator)

    def _summed(self, term: Callable[[Integrand], Matrix], points: Matrix, roots: Cube) -> Vector:
        values = np.zeros(len(points))
        for chunk, _, integrand in self._integrands(points, roots):
            values[chunk] += term(integrand).sum(0)
        return values

    def _integrands(self, points: Matrix, roots: Cube) -> Iterator[tuple[slice, slice, Integrand]]:
        """For some of the points and some of the groups at a time."""
        p, done = self.groups.rows.design.shape[1], 0
        coefficients, extras = points[:, :p], points[:, p : p + len(self.family.extra_names)]
        for block in self.groups.blocks:
            groups, y = slice(done, done := done + len(block)), block.rows.y
            for chunk in chunks(len(points), len(block.rows)):
                eta = block.rows.design @ coefficients[chunk].T + block.rows.offset[:, None]
                integrand = Integrand(self.family, block, y, eta, extras[chunk], roots[chunk])
                yield chunk, groups, integrand


@dataclass(frozen=True)
class Integrand:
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
        eta = self.eta_at(u) if eta is None else eta
        terms = self.family.log_likelihood(self.y, eta.T, self.extras)
        value: Matrix = self.groups.summing[0] @ terms.T - np.einsum("jpq,jpq->jp", u, u) / 2
        return value

    def log_upper_bounds(self) -> Matrix:
        """Concave rows lie under their tangent at any u, and that has a normal integral."""
        value, gradient, _ = self._expansion(self.mode(self.safe_start())[0])
        bounds: Matrix = value + (gradient**2).sum(2) / 2
        return bounds

    def metropolis(self, mode: Cube, root: Cube, generator: np.random.Generator) -> Cube:
        """Draws of u. Some proposals ignore the curvature, which says little of a one-sided group.

        A chain forgets its start in as many steps as the greatest weight is times the mean.
        """
        shape, q = mode.shape[:2], mode.shape[2]
        u, (current, greatest, total) = mode.copy(), np.full((3, *shape), -np.inf)
        log_odds = batched.half_log_determinant(root) + math.log(1 / _WIDE_SHARE - 1)

        def log_t(x: Cube) -> Matrix:
            squares: Matrix = np.einsum("jpq,jpq->jp", x, x)
            return np.log1p(squares / _DEGREES) * float(-(_DEGREES + q) / 2)

        for count in range(1, _MOST_STEPS + 1):
            t = generator.standard_normal(mode.shape)
            t /= np.sqrt(generator.chisquare(_DEGREES, (*shape, 1)) / _DEGREES)
            wide = generator.random((*shape, 1)) < _WIDE_SHARE
            step = np.where(wide, t, batched.solve_transposed(root, t))
            narrow = log_odds + log_t(np.einsum("jpab,jpa->jpb", root, step))
            weights = self.log_value(mode + step) - np.logaddexp(narrow, log_t(step))
            moved = weights + generator.standard_exponential(shape) > current
            u, current = (
                np.where(moved[..., None], mode + step, u),
                np.where(moved, weights, current),
            )
            greatest, total = np.maximum(greatest, weights), np.logaddexp(total, weights)
            if count >= _FEWEST_STEPS and np.exp(greatest - total).mean(1).max() < 1 / _FORGETTINGS:
                return u
        raise FusionError(
            f"the draws of some group's effects had not mixed after {_MOST_STEPS:,} steps, since "
            "they are far from normal; use fewer group terms, or lower `prior.group_scale`"
        )

    def safe_start(self) -> Cube:
        """A u from which the mode can be found, however far a group's intercept is from zero."""
        start = np.zeros((len(self.groups), *self.roots.shape[:2]))
        if self.groups.factor.is_intercept and self.family.link != IDENTITY:
            largest = np.maximum.reduceat(self.eta, self.groups.starts[:-1])
            shift = largest.clip(-_MODERATE_ETA, _MODERATE_ETA) - largest
            start[..., 0] = shift / self.roots[:, 0, 0]
        return start

    def effects(self, u: Cube) -> list[Matrix]:
        """L · u, term by term."""
        return [
            reduce(np.add, (self.roots[:, a, b] * u[..., b] for b in range(a + 1)))
            for a in range(u.shape[2])
        ]

    def eta_at(self, u: Cube) -> Matrix:
        eta: Matrix = self.groups.spreading @ np.concatenate(self.effects(u))
        eta += self.eta
        return eta

    def mode(self, start: Cube | None = None) -> tuple[Cube, Cube, Matrix]:
        """By Newton steps. Then the negative Hessian's Cholesky factor, and the value near it."""
        shape = len(self.groups), self.eta.shape[1], self.roots.shape[1]
        mode, step, roots = np.zeros(shape), np.zeros(shape), np.empty((*shape, shape[2]))
        mode += 0.0 if start is None else start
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

    def _of(self, points: Mask) -> Integrand:
        if points.all():
            return self
        eta = self.eta.compress(points, axis=1)
        return replace(self, eta=eta, extras=self.extras[points], roots=self.roots[points])

    def _expansion(self, u: Cube) -> tuple[Matrix, Cube, Cube]:
        """The log value, its gradient, and the Cholesky factor of the negative Hessian."""
        (_, once, twice), (groups, points, q) = self.groups.summing, u.shape
        eta = self.eta_at(u)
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
