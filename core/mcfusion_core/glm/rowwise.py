"""Families whose log likelihood is a sum over rows, each of which has one linear predictor."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property
from typing import Any, ClassVar

import numpy as np

from mcfusion_core.glm.design_matrix import gram
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.links import IDENTITY
from mcfusion_core.glm.observations import Observations
from mcfusion_core.glm.outcomes import Numbers, Successes, Totals
from mcfusion_core.model.capabilities import Differentiable, HasGradient
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Cube, Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion

# Points and rows evaluated at once: small enough to stay in cache.
_POINTS = 2**6
_ROWS = 2**10
# Steps of differences in an extra parameter, as a share of its distance from its nearest bound.
# The long one is for rules of the fourth order, and keeps the digits of a second derivative.
_SHORT_STEP, _LONG_STEP = 1e-5, 5e-3


class CompiledLoss(IntEnum):
    """The row losses that the compiled integrals over groups know. Their caches hold the values."""

    POISSON = 0
    LOGISTIC = 1
    NEGATIVE_BINOMIAL = 2
    """Its dispersion follows the coefficients."""


class RowFamily(Family):
    """A row's log probability is `log_likelihood` + `normaliser` + `constant`.

    The first may hold all of it: the other two only save time. If the family is
    `linear_in_outcome`, the first two are of one trial, and their `y` is a mean.
    """

    group_integral = "quadrature"
    compiled_loss: ClassVar[CompiledLoss | None] = None
    """The loss of `compiled_rows`. Without one, groups are integrated in NumPy, which is slower."""

    @abstractmethod
    def log_likelihood(self, y: Any, eta: Matrix, extras: Matrix) -> Matrix:
        """Of η's shape. It may overwrite η."""

    def normaliser(self, y: Any, extras: Matrix) -> Matrix:
        """Terms that do not depend on η. They broadcast to its shape."""
        return np.zeros((len(extras), 1))

    def log_probability(self, y: Any, eta: Matrix, extras: Matrix) -> Matrix:
        trials = y.trials if self.linear_in_outcome and isinstance(y, Successes) else None
        each = y if trials is None else Numbers(y.values / np.maximum(trials, 1))
        terms = self.log_likelihood(each, eta.copy(), extras) + self.normaliser(each, extras)
        return (terms if trials is None else trials * terms) + self.constant(y)

    @abstractmethod
    def slopes(self, y: Any, eta: Matrix, extras: Matrix) -> tuple[Matrix, Matrix]:
        """The first and second derivatives of `log_likelihood` in η, of η's shape."""

    @property
    def may_have_two_peaks(self) -> bool:
        """In a group's effect: rows with heavy tails about η can disagree, or defy the prior."""
        return self.link == IDENTITY

    def likeliest_eta(self, y: Any) -> Vector:
        """Roughly, for each row. It is needed only if the family `may_have_two_peaks`."""
        values: Vector = y.values
        return values

    def row_curvatures(self, rows: Observations, point: Vector) -> Matrix:
        coefficients, extras = np.split(point[None], [rows.design.shape[1]], axis=1)
        eta = (rows.design @ coefficients[0] + rows.offset)[None]
        curvatures: Matrix = rows.weight * np.abs(self.slopes(rows.y, eta, extras)[1])
        return curvatures

    def outside_bounds(self, extras: Matrix) -> Mask:
        """For each point. The map from the whole line reaches a bound by under- and overflow."""
        lower, upper = self._bounds
        outside: Mask = ((extras <= lower + 1e-300) | (extras >= upper)).any(axis=-1)
        return outside

    def room(self, extras: Matrix) -> Matrix:
        """Each extra's distance from its nearest bound, or 1 if it has none."""
        distance = np.abs(extras[..., None, :] - self._bounds).min(axis=-2)
        return np.where(distance == np.inf, 1.0, distance)

    @cached_property
    def _bounds(self) -> Matrix:
        return np.reshape([x.bounds for x in self.parameters], (-1, 2)).T

    def compiled_rows(self, rows: Observations) -> tuple[Observations, Indices]:
        """Rows of `compiled_loss` with the same `log_likelihood`, and the row that each comes from.

        They keep their order.
        """
        return replace(rows, outcome=Totals(rows.totals)), np.arange(len(rows))

    def likelihood(self, description: Description, rows: Observations) -> BaseSubPosterior:
        return RowLikelihood(description, self, rows)


@dataclass
class RowLikelihood(Differentiable, HasGradient):
    """Visits every row at every point, and certifies no bound."""

    description: Description
    family: RowFamily
    rows: Observations

    @cached_property
    def _y(self) -> Numbers:
        return self.rows.y

    @cached_property
    def distinct_outcomes(self) -> tuple[Numbers, Vector]:
        """With the weight of each."""
        order = np.lexsort(self._y.vectors)
        y = self._y[order]
        firsts = np.flatnonzero(np.any([x != np.append(np.nan, x[:-1]) for x in y.vectors], axis=0))
        return y[firsts], np.add.reduceat(self.rows.weight[order], firsts)

    def normaliser(self, extras: Matrix) -> Vector:
        """The sum of the family's over all rows: shape (points, k) to (points,)."""
        outcomes, weight = self.distinct_outcomes
        terms = self.family.normaliser(outcomes, extras)
        total: Vector = terms[:, 0] * weight.sum() if terms.shape[1] == 1 else terms @ weight
        return total

    @np.errstate(all="ignore")
    def log_density(self, points: Matrix) -> Vector:
        rows, p, values = self.rows, self.rows.design.shape[1], np.zeros(len(points))
        if not len(rows):
            return values
        for chunk in self._chunks(len(points)):
            beta, extras = points[chunk, :p], points[chunk, p:]
            values[chunk] = self.normaliser(extras)
            for block in rows.blocks(_ROWS):
                eta = beta @ rows.take(block).design.T
                eta += rows.offset[block]
                terms = self.family.log_likelihood(self._y[block], eta, extras)
                values[chunk] += terms @ rows.weight[block]
        return np.where(self.family.outside_bounds(points[:, p:]), -np.inf, values)

    @np.errstate(all="ignore")
    def gradient(self, points: Matrix) -> Matrix:
        rows, p, gradient = self.rows, self.rows.design.shape[1], np.zeros_like(points)
        for chunk in self._chunks(len(points)):
            for block in rows.blocks(_ROWS):
                eta = points[chunk, :p] @ rows.design[block].T + rows.offset[block]
                first = self.family.slopes(self._y[block], eta, points[chunk, p:])[0]
                gradient[chunk, :p] += first * rows.weight[block] @ rows.design[block]
        for j, steps in enumerate(_SHORT_STEP * self.family.room(points[:, p:]).T, p):
            shifts = np.outer(steps, np.eye(points.shape[1])[j])
            rise = self.log_density(points + shifts) - self.log_density(points - shifts)
            gradient[:, j] = rise / (2 * steps)
        return gradient

    @np.errstate(all="ignore")
    def expand(self, point: Vector) -> Expansion:
        """Derivatives in the extras go by differences, so they can certify no bound."""
        rows, p, d = self.rows, self.rows.design.shape[1], len(point)
        extras, (steps, for_gradient, for_hessian) = point[p:], _stencil(d - p)
        long, short = np.outer([_LONG_STEP, _SHORT_STEP], self.family.room(extras))
        moved = np.concatenate([[extras], extras + steps * long])
        nudged = np.concatenate([[extras], extras + np.diag(short), extras - np.diag(short)])
        normalisers, gradient, hessian = self.normaliser(moved), np.zeros(d), np.zeros((d, d))
        value, rises = normalisers[0], normalisers[1:] - normalisers[0]
        for block in rows.blocks(8 * _ROWS):
            design, weight, y = rows.design[block], rows.weight[block], self._y[block]
            eta = (design @ point[:p] + rows.offset[block])[None]
            # Differences are taken row by row, since sums would lose their digits.
            terms = self.family.log_likelihood(y, eta.repeat(len(moved), 0), moved)
            value, rises = value + terms[0] @ weight, rises + (terms[1:] - terms[0]) @ weight
            first, second = self.family.slopes(y, eta.repeat(len(nudged), 0), nudged)
            mixed = (first[1 : 1 + d - p] - first[1 + d - p :]) / (2 * short[:, None])
            gradient[:p] += (weight * first[0]) @ design
            hessian[:p, :p] += gram(design, weight * second[0])
            hessian[p:, :p] += (weight * mixed) @ design
        gradient[p:] = for_gradient @ rises / long
        hessian[p:, p:] = for_hessian @ rises / np.outer(long, long)
        hessian[:p, p:] = hessian[p:, :p].T
        value = -np.inf if self.family.outside_bounds(extras) else float(value)
        return Expansion(value, gradient, hessian)

    def _chunks(self, points: int) -> list[slice]:
        """Longer for a small shard, where Python's own time would count for most."""
        step = _POINTS * max(1, _ROWS // max(len(self.rows), 1))
        return [slice(start, start + step) for start in range(0, points, step)]


@cache
def _stencil(k: int) -> tuple[Matrix, Matrix, Cube]:
    """Steps along each axis and the sum of each pair, and the weights of a function's rise there.

    With m steps, the shapes are (m, k), then (k, m) for its gradient and (k, k, m) for its Hessian.
    """
    axes, (i, j) = np.eye(k), np.triu_indices(k, 1)
    lines = np.vstack([axes, axes[i] + axes[j]])
    rules = [1, -8, 8, -1], [-1, 16, 16, -1]
    first, second = (np.kron(rule, np.eye(len(lines))) / 12 for rule in rules)
    hessian = axes[..., None] * second[:k]
    hessian[i, j] = hessian[j, i] = (second[k:] - second[i] - second[j]) / 2
    return np.vstack([length * lines for length in (-2, -1, 1, 2)]), first[:k], hessian
