"""The requests about a log density that every method uses. Others stand beside their method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.model.capabilities import Differentiable, HasGradient, HoldsSharedPrior
from mcfusion_core.model.subposterior import BaseSubPosterior, has
from mcfusion_core.model.user_written import WrittenByUser
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.requests import Request

S = TypeVar("S", bound=BaseSubPosterior)
R = TypeVar("R")


@dataclass(frozen=True)
class DensityRequest(Request[S, R]):
    """Its arrays and its reply's are on the user's scale, with a column for each parameter."""

    parameters: tuple[str, ...]
    """The product's, of which an owner may have only some."""

    def columns(self, owner: BaseSubPosterior) -> list[int]:
        """Those that this owner has, in its order."""
        return self._space.columns(owner.description.parameters)

    @property
    def _space(self) -> Space:
        return Space(self.parameters, (WHOLE_LINE,) * len(self.parameters))


@dataclass(frozen=True)
class Evaluate(DensityRequest[BaseSubPosterior, Vector]):
    """Its log likelihood at each point."""

    points: Matrix
    allow_nan: bool = False
    """For a search, which may go far beyond where the density is defined."""
    with_shared_prior: bool = True
    """See `HoldsSharedPrior`."""
    expect_density: bool = False
    """Nowhere else has any, so an owner that can tell why it has none here says so."""

    @np.errstate(all="ignore")
    def answer(self, owner: BaseSubPosterior) -> Vector:
        points = self.points.take(self.columns(owner), axis=1)
        values = owner.log_density(points)
        if not self.allow_nan and has(owner, WrittenByUser):
            faulty = np.isnan(values) | (self.expect_density & (values == -np.inf))
            if faulty.any() and (error := owner.explain_fault(points[faulty][0])):
                raise error
        if not self.allow_nan and (undefined := np.isnan(values)).any():
            raise InvalidInput(
                f"the log density of {owner.description.name} is NaN at "
                f"{self._space.show(self.points[undefined])}; give the parameter's bounds under "
                "`parameters`",
                owner.description.path,
            )
        if not self.with_shared_prior and has(owner, HoldsSharedPrior):
            return values - owner.shared_log_prior(points)
        return values


@dataclass(frozen=True)
class Differentiate(DensityRequest[HasGradient, Matrix]):
    """The gradient of its log likelihood at each point."""

    points: Matrix

    @np.errstate(all="ignore")
    def answer(self, owner: HasGradient) -> Matrix:
        columns, gradient = self.columns(owner), np.zeros_like(self.points)
        gradient[:, columns] = owner.gradient(self.points.take(columns, axis=1))
        return gradient


@dataclass(frozen=True)
class Expand(DensityRequest[Differentiable, Expansion]):
    """Its log likelihood, gradient and Hessian at one point."""

    point: Vector

    @np.errstate(all="ignore")
    def answer(self, owner: Differentiable) -> Expansion:
        columns = self.columns(owner)
        return owner.expand(self.point[columns]).embedded(columns, len(self.point))
