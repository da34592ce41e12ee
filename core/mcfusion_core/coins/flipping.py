"""An owner's coin for each point: yes with the chance of its likelihood over its bound."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcfusion_core.coins.bounds import BoundLoss, Knot, upper_bound
from mcfusion_core.errors import Unsuitable
from mcfusion_core.glm.bounds.curvature import lengths
from mcfusion_core.groups.intercepts import AGREEMENT, BoundedIntercepts
from mcfusion_core.model.subposterior import BaseSubPosterior, has
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.bound_check import check_bounds
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.streams import Stream

# In sds. No envelope proposes such a point, at which the likelihood could overflow.
_FAR = 1e6


@np.errstate(all="ignore")
def flip(
    owner: BaseSubPosterior, knots: Sequence[Knot], points: Matrix, generator: np.random.Generator
) -> Mask:
    """The bound is checked at every point. One for which there is none gets a no."""
    request, height = knots[0].request, knots[0].bound.value
    bounds = upper_bound(knots, points)
    needed = bounds - generator.standard_exponential(len(points))
    distances = lengths(request.frame.to_u(points[:, : len(request.parameters)]))
    rows = np.flatnonzero(np.isfinite(bounds) & (distances < _FAR))
    columns = request.coefficients(owner) + ([-1] if request.sd else [])
    values = _log_likelihood(owner, points[rows].take(columns, axis=1), needed[rows])
    check_bounds(
        values - height, -np.inf, bounds[rows] - height, lambda k: f"point {rows[k] + 1}", height
    )
    coins = np.zeros(len(points), bool)
    coins[rows] = values > needed[rows]
    return coins


def _log_likelihood(owner: BaseSubPosterior, points: Matrix, needed: Vector) -> Vector:
    """Beyond the reach of the usual rule for groups, a point that cannot get a yes has −∞."""
    if not has(owner, BoundedIntercepts) or not len(points):
        return owner.log_density(points)
    values = owner.certified_log_density(points)
    best = int(np.nan_to_num(values, nan=-np.inf).argmax())
    (other,) = owner.second_log_density(points[[best]]) if values[best] > -np.inf else [np.nan]
    if abs(values[best] - other) > AGREEMENT * owner.group_count() + 1e-10 * abs(other):
        raise Unsuitable("has groups that cannot be integrated exactly")
    if len(lost := np.flatnonzero(np.isnan(values))):
        values[lost] = -np.inf
        if len(unsettled := lost[~(owner.log_density_bound(points[lost]) < needed[lost])]):
            values[unsettled] = owner.second_log_density(points[unsettled])
    return values


class KeepsCoinsSecret(ABC):
    """A site. If its uniforms were known, a few dozen coins would give a log likelihood."""

    @abstractmethod
    def flip_coins(self, request: FlipCoins) -> Mask: ...


@dataclass(frozen=True)
class FlipCoins(Request[KeepsCoinsSecret, Mask]):
    """Only of a site: a yes or a no for each point."""

    centres: Sequence[BoundLoss]
    """Those of its earlier answers that the coins are flipped against."""
    points: Matrix

    def answer(self, owner: KeepsCoinsSecret) -> Mask:
        return owner.flip_coins(self)


@dataclass(frozen=True)
class FlipSeededCoins(Request[BaseSubPosterior, Mask]):
    """Only in a job with sites: a yes or a no for each point, by the job's own seed."""

    knots: Sequence[Knot]
    points: Matrix
    stream: Stream

    def answer(self, owner: BaseSubPosterior) -> Mask:
        return flip(owner, self.knots, self.points, self.stream.generator())
