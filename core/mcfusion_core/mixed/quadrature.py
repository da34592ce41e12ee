"""Group effects of any row-wise family, integrated by adaptive Gauss-Hermite quadrature.

A group's effects are L · u with u standard normal, and the nodes are placed about the mode of u.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import Protocol

import numpy as np

from mcfusion_core.glm.rowwise import RowFamily, RowLikelihood
from mcfusion_core.mixed.groups import (
    EffectLabel,
    GroupedRows,
    HasGroups,
    chunks,
    zero_outside_support,
)
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics import batched
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.results.document import Role

ORDERS = (2, 3, 5, 7, 11, 17, 27, 43)
"""Nodes along each axis."""
_MOST_NODES = 4_000
_BLOCK_ROWS = 2**11
# The mode only places the nodes, so the last Newton step may be this long, in squared sds.
_NEAR_MODE = 0.01
_NEWTON_STEPS = 60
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
        values = self._ungrouped.normaliser(extras) if len(self.groups) else np.zeros(len(points))
        for own, _, integrand in self._integrands(points):
            values[own] += integrand.log_integrals(order).sum(1)
        positive = [j for j, role in enumerate(self._roles) if role == "scale"]
        return zero_outside_support(values, points[:, positive], roots)

    def effect_labels(self) -> list[EffectLabel]:
        return self.groups.effect_labels()

    @np.errstate(all="ignore")
    def draw_effects(self, points: Matrix, generator: np.random.Generator) -> Matrix:
        u = np.empty((len(points), len(self.groups), len(self.groups.factor.terms)))
        for own, groups, integrand in self._integrands(points):
            u[own, groups] = integrand.draw(generator)
        return (u @ self._split(points)[2].swapaxes(1, 2)).reshape(len(points), -1)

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
                eta, loadings = block.predictors(coefficients[own]), block.slopes @ roots[own]
                yield own, groups, _Integrand(self.family, block, y, eta, extras[own], loadings)


@dataclass(frozen=True)
class _Integrand:
    """A function of u, of shape (points, groups, q), for each point and group."""

    family: RowFamily
    groups: GroupedRows
    y: Vector
    eta: Matrix
    extras: Matrix
    loadings: Cube
    """The change in η for each unit of u: shape (points, rows, q)."""

    def log_value(self, u: Cube) -> Matrix:
        terms = self.family.log_likelihood(self.y, self._eta_at(u), self.extras)
        terms *= self.groups.rows.weight
        value: Matrix = self.groups.sums(terms, 1) - (u**2).sum(2) / 2
        return value

    def log_integrals(self, order: int) -> Matrix:
        mode, root = self._mode()
        total = np.full(mode.shape[:2], -np.inf)
        for node, log_weight in zip(*_rule(order, mode.shape[2]), strict=True):
            value = self.log_value(mode + batched.solve_transposed(root, node))
            total = np.logaddexp(total, value + log_weight)
        values: Matrix = total - batched.half_log_determinant(root)
        return values

    def draw(self, generator: np.random.Generator) -> Cube:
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
        return u

    def _eta_at(self, u: Cube) -> Matrix:
        eta = self.eta.copy()
        for j in range(u.shape[2]):
            eta += self.loadings[:, :, j] * u[:, :, j].repeat(np.diff(self.groups.starts), axis=1)
        return eta

    def _mode(self) -> tuple[Cube, Cube]:
        """By damped Newton steps. With it, the Cholesky factor of the negative Hessian."""
        shape = len(self.eta), len(self.groups), self.loadings.shape[2]
        mode, roots = np.zeros(shape), np.empty((*shape, shape[2]))
        active, part = np.arange(len(mode)), self
        value, damping = self.log_value(mode), np.ones(shape[:2])
        for _ in range(_NEWTON_STEPS):
            u = mode[active]
            step, roots[active], distance = part._newton_step(u)
            near = ~(distance * damping > _NEAR_MODE)
            trial = u + damping[..., None] * step
            # Points finish one by one, so that no value depends on the others in its batch.
            done = near.all(1)
            mode[active[done]] = trial[done]
            if done.all():
                break
            if done.any():
                kept = ~done
                active, u, trial = active[kept], u[kept], trial[kept]
                value, damping = value[kept], damping[kept]
                part = replace(
                    part, eta=part.eta[kept], extras=part.extras[kept], loadings=part.loadings[kept]
                )
            ahead = part.log_value(trial)
            better = ahead >= value
            mode[active] = np.where(better[..., None], trial, u)
            value = np.where(better, ahead, value)
            damping = np.where(better, np.minimum(1, 2 * damping), damping / 4)
        return mode, roots

    def _newton_step(self, u: Cube) -> tuple[Cube, Cube, Matrix]:
        """The step, the Hessian's factor, and the step's squared length in sds."""
        groups, loadings, q = self.groups, self.loadings, u.shape[2]
        first, second = self.family.slopes(self.y, self._eta_at(u), self.extras)
        gradient = groups.sums((first * groups.rows.weight)[..., None] * loadings, 1) - u
        # A row whose loss is not convex here, as an outlier's under a t, counts as flat.
        curved = (np.maximum(-second, 0) * groups.rows.weight)[..., None] * loadings
        hessian = groups.sums(curved[..., None] * loadings[..., None, :], 1) + np.eye(q)
        root = batched.cholesky(hessian, least_pivot=1.0)
        half = batched.solve_lower(root, gradient)
        return batched.solve_transposed(root, half), root, (half**2).sum(2)


@cache
def _rule(order: int, q: int) -> tuple[Matrix, Vector]:
    """Nodes, and log weights for an integrand that includes the normal's exp(−u² / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(order)
    log_weights = np.log(weights / weights.sum()) + nodes**2 / 2
    picks = np.array(list(product(range(order), repeat=q)))
    return nodes[picks], log_weights[picks].sum(1)
