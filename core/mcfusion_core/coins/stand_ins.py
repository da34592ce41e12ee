"""A site's log likelihood as far as what it published shows it. Only analyses use these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcfusion_core.coins.bounds import Knot
from mcfusion_core.families.gaussian import GaussianLikelihood
from mcfusion_core.glm.bounds.curvature import quadratic_form
from mcfusion_core.glm.bounds.normal_blocks import NormalSums
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion


def from_knots(description: Description, knots: Sequence[Knot], bend: float) -> BaseSubPosterior:
    parts = [Quadratic.of(description, knot, bend) for knot in knots]
    sds = [knot.request.sd for knot in knots if knot.request.sd]
    return BetweenKnots(description, np.square(sds), parts) if sds else parts[0]


def from_sums(description: Description, sums: NormalSums) -> BaseSubPosterior:
    """It is exact."""
    if description.can(Differentiable):
        return GaussianLikelihood(description, sums.blocks[0].factor, sums.blocks[0].size)
    return _NormalBlocks(description, sums)


@dataclass
class Quadratic(Differentiable):
    description: Description
    centre: Vector
    local: Expansion
    bend: float
    """As in a `PublishedEnvelope`."""

    @staticmethod
    def of(description: Description, knot: Knot, bend: float) -> Quadratic:
        names, (value, gradient, hessian) = knot.request.parameters, knot.bound.expansion
        columns = [names.index(name) for name in description.parameters if name in names]
        local = Expansion(value, gradient[columns], hessian[np.ix_(columns, columns)])
        return Quadratic(description, knot.request.frame.origin[columns], local, bend)

    def log_density(self, points: Matrix) -> Vector:
        steps, (value, gradient, hessian) = points - self.centre, self.local
        return value + steps @ gradient + quadratic_form(hessian, steps) / 2

    def expand(self, point: Vector) -> Expansion:
        gradient = self.local.gradient + self.local.hessian @ (point - self.centre)
        return Expansion(float(self.log_density(point[None])[0]), gradient, self.local.hessian)


@dataclass
class BetweenKnots(BaseSubPosterior):
    description: Description
    variances: Vector
    knots: Sequence[Quadratic]

    def log_density(self, points: Matrix) -> Vector:
        values = np.zeros(len(points))
        for knot, indicator in zip(self.knots, np.eye(len(self.knots)), strict=True):
            weights = np.interp(points[:, -1] ** 2, self.variances, indicator)
            values += weights * knot.log_density(points[:, :-1])
        return values


@dataclass
class _NormalBlocks(BaseSubPosterior):
    description: Description
    sums: NormalSums

    def log_density(self, points: Matrix) -> Vector:
        named = dict(zip(self.description.parameters, points.T, strict=True))
        ends = np.column_stack([named[x] for x in self.sums.coefficients] + [-np.ones(len(points))])
        values = np.zeros(len(points))
        for factor, size, loadings, known in self.sums.blocks:
            variance = known + sum(share * named[sd] ** 2 for sd, share in loadings.items())
            values -= (size * np.log(variance) + np.square(ends @ factor.T).sum(1) / variance) / 2
        return values
