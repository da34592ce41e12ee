"""Group effects of any row-wise family, integrated by adaptive Gauss-Hermite quadrature.

A group's effects are L · u with u standard normal, and the nodes are placed about the mode of u.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import product
from typing import Protocol

import numpy as np

from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.groups.rows import (
    EffectLabel,
    GroupedRows,
    HasGroups,
    chunks,
    zero_outside_support,
)
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Mask, Matrix, Vector
from mcfusion_core.results.document import Role

ORDERS = (2, 3, 5, 7, 11, 17, 27, 43)
"""Nodes along each axis."""
_MOST_NODES = 4_000
_BLOCK_ROWS, _VALUES_AT_ONCE = 2**11, 2**16
# The mode only places the nodes, so the last Newton step may be this long, in squared sds.
_NEAR_MODE = 0.05
# Only points with no mass need more steps, or shorter ones.
_NEWTON_STEPS, _SHORTENINGS = 40, 8
# Where the value is this many times the gain, the point has no mass and rounding hides the gain.
_HOPELESS = 1e-10
# Effects are drawn by independence Metropolis from a t about the mode, which is seldom refused.
_DEGREES, _METROPOLIS_STEPS = 5.0, 20


class UsesQuadrature(BaseSubPosterior, Protocol):
    """Its log density has an error that more nodes make smaller."""

    @abstractmethod
    def orders(self) -> Sequence[int]:
        """Those that it can afford, increasing."""

    @abstractmethod
    def log_density_at_order(self, points: Matrix, order: int) -> Vector: ...

    @abstractmethod
    def set_order(self, order: int) -> None:
        """Called once, while the job is planned."""


def affordable_orders(q: int) -> list[int]:
    return [order for order in ORDERS if order**q <= _MOST_NODES]


@dataclass
class QuadratureLikelihood(HasGroups, UsesQuadrature):
    """The parameters are the coefficients, the family's extras and then the factor's."""

    description: Description
    family: RowFamily
    groups: GroupedRows
    order: int = 3

    def orders(self) -> Sequence[int]:
        return affordable_orders(len(self.groups.factor.terms))

    def set_order(self, order: int) -> None:
        self.order = order

    def log_density(self, points: Matrix) -> Vector:
        return self.log_density_at_order(points, self.order)

    @np.errstate(all="ignore")
    def log_density_at_order(self, points: Matrix, order: int) -> Vector:
        _, extras, roots = self._split(points)
        values = self._normaliser(extras)
        for own, _, integrand in self._integrands(points):
            values[own] += integrand.log_integrals(order).sum(0)
        positive = [j for j, role in enumerate(self._roles) if role == "scale"]
        return zero_outside_support(values, points[:, positive], roots)

    def effect_labels(self) -> list[EffectLabel]:
        return self.groups.effect_labels()

    @np.errstate(all="ignore")
    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        effects = np.empty((len(points), len(self.groups), len(self.groups.factor.terms)))
        for own, groups, integrand in self._integrands(points):
            effects[own, groups] = integrand.draw(generator).swapaxes(0, 1)
        return effects.reshape(len(points), math.prod(effects.shape[1:]))

    def _normaliser(self, extras: Matrix) -> Vector:
        if not len(self.groups):
            return np.zeros(len(extras))
        if len(extras) * self._distinct_outcomes <= _VALUES_AT_ONCE:
            return self._ungrouped.normaliser(extras)
        runs = chunks(len(extras), self._distinct_outcomes, _VALUES_AT_ONCE)
        return np.concatenate([self._ungrouped.normaliser(extras[own]) for own in runs])

    @cached_property
    def _distinct_outcomes(self) -> int:
        return len(np.unique(self.groups.rows.response))

    @cached_property
    def _roles(self) -> list[Role]:
        return [self.description.roles[name] for name in self.description.parameters]

    @cached_property
    def _ungrouped(self) -> RowLikelihood:
        return RowLikelihood(self.description, self.family, self.groups.rows)

    @cached_property
    def _blocks(self) -> list[GroupedRows]:
        return self.groups.blocks(_BLOCK_ROWS)

    def _split(self, points: Matrix) -> tuple[Matrix, Matrix, Cube]:
        factor, p = self.groups.factor, self.groups.rows.design.shape[1]
        last = points.shape[1] - len(factor.parameters)
        return points[:, :p], points[:, p:last], factor.cholesky(points[:, last:])

    def _integrands(self, points: Matrix) -> Iterator[tuple[slice, slice, _Integrand]]:
        """For some of the points and some of the groups at a time."""
        (coefficients, extras, roots), done = self._split(points), 0
        for block in self._blocks:
            groups, y = slice(done, done := done + len(block)), self.family.outcomes(block.rows)
            for own in chunks(len(points), len(block.rows)):
                eta = block.rows.design @ coefficients[own].T + block.rows.offset[:, None]
                yield own, groups, _Integrand(self.family, block, y, eta, extras[own], roots[own])


@dataclass(frozen=True)
class _Integrand:
    """A function of u, of shape (groups, points, q), for each group and point.

    Arrays over the rows have the points on their last axis, since a shard may have very few rows.
    """

    family: RowFamily
    groups: GroupedRows
    y: Vector
    eta: Matrix
    extras: Matrix
    roots: Cube
    """L for each point."""

    def log_value(self, u: Cube) -> Matrix:
        terms = self.family.log_likelihood(self.y, self._eta_at(u).T, self.extras)
        value: Matrix = self.groups.summing[0] @ terms.T - np.einsum("jpq,jpq->jp", u, u) / 2
        return value

    def log_integrals(self, order: int) -> Matrix:
        mode, root = self._mode()
        total = np.full(mode.shape[:2], -np.inf)
        for node, log_weight in zip(*hermite_rule(order, mode.shape[2]), strict=True):
            value = self.log_value(mode + batched.solve_transposed(root, node))
            total = np.logaddexp(total, value + log_weight)
        values: Matrix = total - batched.half_log_determinant(root)
        return values

    def draw(self, generator: np.random.Generator) -> Cube:
        """The effects, L · u."""
        mode, root = self._mode()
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

    def _mode(self) -> tuple[Cube, Cube]:
        """By Newton steps. With it, the Cholesky factor of the negative Hessian."""
        shape = len(self.groups), self.eta.shape[1], self.roots.shape[1]
        mode, roots = np.zeros(shape), np.empty((*shape, shape[2]))
        active, part = np.arange(shape[1]), self
        value, done = self.log_value(mode), np.zeros(shape[:2], bool)
        for _ in range(_NEWTON_STEPS):
            u = mode[:, active]
            gradient, root = part._derivatives(u)
            half = batched.solve_lower(root, gradient)
            step, rise = batched.solve_transposed(root, half), (half**2).sum(2)
            last = np.where((np.isfinite(value) & ~done)[..., None], step, 0.0)
            mode[:, active] = u + last
            roots[:, active] = np.where(done[..., None, None], roots[:, active], root)
            # Each group stops by itself, so that no value depends on the batch or on the split.
            done |= ~(rise > _NEAR_MODE + _HOPELESS * np.abs(value))
            rise[done] = 0.0
            if not (kept := rise.max(0) > 0).any():
                break
            active, part, done = active[kept], part._of(kept), done[:, kept]
            mode[:, active], value = part._uphill(*(x[:, kept] for x in (u, last, rise, value)))
        return mode, roots

    def _uphill(self, u: Cube, step: Cube, rise: Matrix, value: Matrix) -> tuple[Cube, Matrix]:
        """The step, shortened until it gains, and the value there. `rise` is its first slope."""
        ahead = self.log_value(u + step)
        for _ in range(_SHORTENINGS):
            if not (worse := (rise > 0) & ~(ahead >= value)).any():
                break
            # To the top of a parabola through both ends.
            share = np.fmax(rise / (rise + value - ahead) / 2, 0.05)[worse]
            step[worse] *= share[:, None]
            rise[worse] *= share
            some = worse.sum(0) > 0
            ahead[:, some] = self._of(some).log_value((u + step)[:, some])
        # A group that found no gain keeps its place, and its value of −∞ ends its search.
        lost = ((rise > 0) & ~(ahead >= value)) | np.isinf(value)
        return np.where(lost[..., None], u, u + step), np.where(lost, -np.inf, ahead)

    def _of(self, points: Mask) -> _Integrand:
        if points.all():
            return self
        eta = self.eta.compress(points, axis=1)
        return replace(self, eta=eta, extras=self.extras[points], roots=self.roots[points])

    def _derivatives(self, u: Cube) -> tuple[Cube, Cube]:
        """The gradient, and the Cholesky factor of the negative Hessian."""
        (_, once, twice), (groups, points, q) = self.groups.summing, u.shape
        first, second = self.family.slopes(self.y, self._eta_at(u).T, self.extras)
        gradient = np.einsum(
            "ajp,pab->jpb", (once @ first.T).reshape(q, groups, points), self.roots
        )
        # A row whose loss is not convex here, as an outlier's under a t, counts as flat.
        curvature = (twice @ np.minimum(second, 0).T).reshape(q, q, groups, points)
        hessian = np.einsum(
            "pac,adjp->jpcd", self.roots, np.einsum("abjp,pbd->adjp", curvature, self.roots)
        )
        return gradient - u, batched.cholesky(np.eye(q) - hessian, least_pivot=1.0)


@cache
def hermite_rule(order: int, q: int) -> tuple[Matrix, Vector]:
    """Nodes, and log weights for an integrand that includes the normal's exp(−u² / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    picks = np.array(list(product(range(order), repeat=q)))
    return nodes[picks], log_weights[picks].sum(1)
