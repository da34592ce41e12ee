"""A site's log likelihood as far as what it published shows it. No draw rests on these."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.coins.bounds import Knot
from mcfusion_core.families.gaussian import GaussianLikelihood
from mcfusion_core.glm.bounds.curvature import quadratic_form
from mcfusion_core.glm.bounds.normal_blocks import NormalSums
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.subposterior import BaseSubPosterior, Description
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import Space
from mcfusion_core.numerics.whitening import Frame

# With more parameters, a quadratic is fitted to values without its cross terms.
_MAX_CROSSED = 32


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


@dataclass
class UnconstrainedQuadratic(Differentiable):
    """For a site that gives values."""

    description: Description
    space: Space
    centre: Vector
    local: Expansion
    """This and the centre are on the unconstrained scale."""

    @np.errstate(all="ignore")
    def log_density(self, points: Matrix) -> Vector:
        steps, (value, gradient, hessian) = self.space.unconstrain(points) - self.centre, self.local
        return value + steps @ gradient + quadratic_form(hessian, steps) / 2

    def expand(self, point: Vector) -> Expansion:
        z = self.space.unconstrain(point[None])
        (first,), (second,) = self.space.slopes(z)
        gradient = (self.local.gradient + self.local.hessian @ (z[0] - self.centre)) / first
        hessian = (self.local.hessian - np.diag(gradient * second)) / np.outer(first, first)
        return Expansion(float(self.log_density(point[None])[0]), gradient, hessian)

    def refitted(
        self, whole: Space, x: Matrix, values: Vector, weights: Vector
    ) -> UnconstrainedQuadratic:
        """To its site's values at points of the whole space."""
        names = self.space.names
        centrings = tuple(one for one in whole.centrings if {*one.names} <= {*names})
        space = replace(self.space, centrings=centrings)
        z = space.unconstrain(x[:, whole.columns(names)])
        centre = np.average(z, axis=0, weights=weights)
        spread = (z - centre) * np.sqrt(weights / weights.sum())[:, None]
        frame = Frame(centre, np.asarray(np.linalg.qr(spread, mode="r")).T)
        # The cross terms that are not fitted stay those of the site's own fit.
        kept = self.local.hessian * (not centrings)
        residuals = values - quadratic_form(kept, z - centre) / 2
        value, gradient, hessian = fitted_quadratic(frame.to_u(z), residuals, weights)
        hessian = kept + frame.inverse.T @ hessian @ frame.inverse
        local = Expansion(value, gradient @ frame.inverse, hessian)
        return UnconstrainedQuadratic(self.description, space, centre, local)


def terms_fitted(d: int) -> int:
    return 1 + d + len(_pairs(d)[0])


def fitted_quadratic(u: Matrix, values: Vector, weights: Vector) -> Expansion:
    """About zero, by weighted least squares. The points are roughly whitened."""
    d, level = u.shape[1], values.max()
    (i, j), hessian = _pairs(d), np.zeros((d, d))
    features = np.column_stack([np.ones(len(u)), u, u[:, i] * u[:, j]])
    weighted = features.T * weights
    terms = np.linalg.lstsq(weighted @ features, weighted @ (values - level))[0]
    hessian[i, j] = terms[d + 1 :]
    return Expansion(float(level + terms[0]), terms[1 : d + 1], hessian + hessian.T)


def _pairs(d: int) -> tuple[Indices, ...]:
    return np.triu_indices(d) if d <= _MAX_CROSSED else np.diag_indices(d)
