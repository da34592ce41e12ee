"""What a site that allows `values` is asked: a rough fit, and then rounded log likelihoods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from mcfusion_core.coins.bounds import OwnFit
from mcfusion_core.groups.integrated import RuleCheck
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.runtime.requests import Request

STEP = 0.1
"""Of the grid of log likelihoods."""
# Bare rounding is all but certain next to a grid line, so n requests could find a value to 1 / n.
# After a normal blur with this sd, they can find it only to about 0.05 / √n.
_BLUR = 0.04


def rounded(values: Vector, uniforms: Matrix) -> Indices:
    """In `STEP`s, given two uniforms for each. The exponential stays unbiased."""
    blurred = values + _BLUR * ndtri(uniforms[:, 0]) - _BLUR**2 / 2
    below, excess = np.divmod(blurred, STEP)
    steps: Indices = (below + (uniforms[:, 1] < np.expm1(excess) / np.expm1(STEP))).astype(np.int64)
    return steps


def space_of(description: Description) -> Space:
    """That of a site's rough fit."""
    names = description.parameters
    return Space(names, tuple(description.bounds.get(name, WHOLE_LINE) for name in names))


@dataclass(frozen=True)
class RoundedValues:
    tenths: Indices
    """The log likelihood at each point, in `STEP`s."""
    withheld: Indices
    """The positions of the points for which `tenths` has only an upper bound."""
    undefined: Indices
    """And of those at which it is not a number."""
    quadrature: RuleCheck | None = None


class GivesValues(ABC):
    """A site whose policy allows it."""

    @abstractmethod
    def fit_roughly(self) -> OwnFit: ...

    @abstractmethod
    def round_values(self, points: Matrix) -> RoundedValues: ...


@dataclass(frozen=True)
class FitRoughly(Request[GivesValues, OwnFit]):
    """Only of a site that allows `values`: a rough estimate of all parameters from its rows alone,
    with the gradient and Hessian there."""

    def answer(self, owner: GivesValues) -> OwnFit:
        """On the unconstrained scale of `space_of`. The Hessian is negative definite."""
        return owner.fit_roughly()


@dataclass(frozen=True)
class RoundValues(Request[GivesValues, RoundedValues]):
    """Only of a site that allows `values`: its log likelihood at each point, rounded at random to
    a tenth. Far from its own fit it gives only a bound."""

    points: Matrix
    """With a column for each of the site's own parameters."""

    def answer(self, owner: GivesValues) -> RoundedValues:
        return owner.round_values(self.points)
