"""The upper bound that an owner publishes on its log likelihood, and the requests that get it.

A concave log likelihood lies under its tangent, less the curvature that it keeps within a radius
of the centre. With group intercepts there is one such bound at each knot of their sd τ.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.glm.bounds.curvature import lengths, quadratic_form
from mcfusion_core.groups.intercepts import BoundedIntercepts
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.model.subposterior import BaseSubPosterior, has
from mcfusion_core.numerics.arrays import Cube, IndexCube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import Objective, ascend
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.requests import Request

GRID = 512
"""An owner's curvature is rounded to whole shares of its Hessian, of which there are so many."""
# Of its whole curvature, added in every direction so that those which it lacks have a grid too.
_FLOOR = 1e-4
# The sd of the group intercepts at which an owner fits itself.
_USUAL_SD = 0.5
_OWN_STEPS = 30
_SPARE_REACH = 4


def most_centres(with_groups: bool) -> int:
    """In a study. Newton's method needs two or three, and with groups does so at each knot."""
    return 80 if with_groups else 10


@dataclass(frozen=True)
class LossBound:
    value: float
    """Rounded up. It, the gradient and the Hessian are of the log likelihood at the centre."""
    gradient: Vector
    hessian: Matrix
    curvature: IndexCube
    """At each radius, the least that is kept, in `GRID`ths of the Hessian. Rounded down."""
    groups: int = 0
    steepest_fall: float = 0.0
    """As in `BoundedIntercepts`."""

    @property
    def expansion(self) -> Expansion:
        return Expansion(self.value, self.gradient, self.hessian)


@dataclass(frozen=True)
class BoundLoss(DensityRequest[BaseSubPosterior, LossBound | None]):
    """Only in a job with sites: its log likelihood, gradient and Hessian at one point, and the
    curvature that it keeps within each of a few radii of it, rounded down."""

    frame: Frame
    radii: Vector
    """With none, the frame needs no axes."""
    sd: float | None = None
    """Of the group intercepts, which is then not among the `parameters`."""

    @np.errstate(all="ignore")
    def answer(self, owner: BaseSubPosterior) -> LossBound | None:
        """None where its likelihood is zero, or cannot be computed."""
        columns, groups, fall = self.coefficients(owner), 0, 0.0
        frame = self.frame.rows(columns)
        local = _expand(owner, frame.origin, self.sd).embedded(columns, len(self.parameters))
        if not np.isfinite(local.value + local.gradient + local.hessian).all():
            return None
        if has(owner, BoundedIntercepts):
            groups, fall = owner.group_count(), owner.steepest_fall()
        steps = np.empty((0, 0, 0), np.int64)
        if len(self.radii):
            if not np.isfinite(least := self._least(owner, frame)).all():
                return None
            steps = _rounded_down(least, _unit(local.hessian, self.frame))
            steps *= self._is_near_joint_fit(local.hessian)
        value = math.ceil(1000 * local.value) / 1000
        return LossBound(value, local.gradient, local.hessian, steps, groups, fall)

    def coefficients(self, owner: BaseSubPosterior) -> list[int]:
        """The positions of the owner's parameters, apart from any sd."""
        return [self.parameters.index(name) for name in coefficient_names(owner)]

    def _is_near_joint_fit(self, hessian: Matrix) -> bool:
        """In the joint fit's frame an owner's curvature is at most 1, and the last radius √d + 6.

        With far more, its bounds would weigh only the rows near a plane that the asker chose. It
        then claims no curvature, which concavity allows.
        """
        basis = self.frame.basis
        steepest = np.linalg.eigvalsh(-basis.T @ hessian @ basis)[-1]
        reach = _SPARE_REACH * (math.sqrt(len(basis)) + 6)
        return bool(self.radii.max() ** 2 * steepest <= reach**2)

    def _least(self, owner: BaseSubPosterior, frame: Frame) -> Cube:
        if has(owner, ConvexLoss):
            return owner.curvature(frame, self.radii, with_cubic=False).least
        assert has(owner, BoundedIntercepts) and self.sd
        return owner.least_drop(frame, self.sd, self.radii)


@dataclass(frozen=True)
class Knot:
    """What one owner published about one centre."""

    request: BoundLoss
    bound: LossBound

    @cached_property
    def least(self) -> Cube:
        """M: within each radius, the drop beyond its linear term is at least uᵀ M u."""
        unit = _unit(self.bound.hessian, self.request.frame)
        least: Cube = unit @ (self.bound.curvature / GRID) @ unit.T
        return least

    def at(self, points: Matrix) -> Vector:
        """Beyond a radius the drop grows at least in proportion, by convexity."""
        frame = self.request.frame
        u, drop = frame.to_u(points), np.zeros(len(points))
        distances = lengths(u)
        for radius, least in zip(self.request.radii, self.least, strict=True):
            share = radius / np.maximum(distances, radius)
            np.maximum(drop, share * quadratic_form(least, u), out=drop)
        return self.bound.value + (points - frame.origin) @ self.bound.gradient - drop


@np.errstate(all="ignore")
def upper_bound(knots: Sequence[Knot], points: Matrix) -> Vector:
    """On one owner's log likelihood. Any sd is the last column, and the knots' sds increase.

    Between two knots the bound is a chord in 1 / τ², and below any knot it can rise only so fast.
    It is infinite beyond the last.
    """
    if knots[0].request.sd is None:
        return knots[0].at(points)
    beta, sds, bounds = points[:, :-1], points[:, -1], np.full(len(points), np.inf)
    for lower, upper in zip([None, *knots], knots, strict=False):
        low, high = (lower.request.sd if lower else 0.0), upper.request.sd
        assert low is not None and high is not None
        rows = np.flatnonzero((low < sds) & (sds <= high))
        sd, above, groups = sds[rows], upper.at(beta[rows]), upper.bound.groups
        bounds[rows] = above + upper.bound.steepest_fall * (high**2 - sd**2) / 2
        if lower:
            share = (low**-2 - sd**-2) / (low**-2 - high**-2)
            chord = share * (above + groups * np.log(high / sd))
            chord += (1 - share) * (lower.at(beta[rows]) + groups * np.log(low / sd))
            bounds[rows] = np.minimum(bounds[rows], chord)
    return bounds


def _unit(hessian: Matrix, frame: Frame) -> Matrix:
    """A square root of the owner's curvature in the frame."""
    curvature = -frame.basis.T @ hessian @ frame.basis
    floor = _FLOOR * np.trace(curvature) + 1e-12
    return np.asarray(np.linalg.cholesky(curvature + floor * np.eye(len(curvature))), float)


def _rounded_down(least: Cube, unit: Matrix) -> IndexCube:
    """In the order of matrices. Differences between radii could otherwise isolate a far row."""
    inverse = np.linalg.inv(unit)
    exact = GRID * inverse @ least @ inverse.T
    exact = (exact + exact.swapaxes(1, 2)) / 2
    steps = np.round(exact)
    excess = np.ceil(np.linalg.eigvalsh(steps - exact)[:, -1] + 1e-6).clip(min=0)
    rounded: IndexCube = (steps - excess[:, None, None] * np.eye(len(unit))).astype(np.int64)
    return rounded


@dataclass(frozen=True)
class OwnFit:
    """Of the log likelihood, in the order of the owner's coefficients."""

    point: Vector
    gradient: Vector
    hessian: Matrix


@dataclass(frozen=True)
class FitAlone(Request[BaseSubPosterior, OwnFit]):
    """Only in a job with sites: a rough estimate from its rows alone, with the gradient and Hessian
    of its log likelihood there."""

    def answer(self, owner: BaseSubPosterior) -> OwnFit:
        return [*self.steps(owner)][-1]

    @staticmethod
    def steps(owner: BaseSubPosterior) -> Iterator[OwnFit]:
        """Newton's, until little is left to gain, since separated rows have no mode."""
        start = np.array([owner.description.start.get(x, 0.0) for x in coefficient_names(owner)])
        alone = _Alone(owner, _USUAL_SD if has(owner, BoundedIntercepts) else None)
        for here in ascend(alone, Frame(start, np.eye(len(start))), _OWN_STEPS):
            point = here.frame.origin
            yield OwnFit(point, here.local.gradient, alone.hessian)
            if here.decrement < len(start) / 10:
                return


@dataclass
class _Alone(Objective):
    """With a ridge, since an owner may lack a level or have only one value of a column."""

    owner: BaseSubPosterior
    sd: float | None

    @np.errstate(all="ignore")
    def log_density(self, z: Matrix) -> Vector:
        points = np.column_stack([z, np.full(len(z), self.sd)]) if self.sd else z
        return np.nan_to_num(self.owner.log_density(points), nan=-np.inf, neginf=-np.inf)

    def expand(self, z: Vector) -> Expansion:
        value, gradient, self.hessian = _expand(self.owner, z, self.sd)
        diagonal = -np.diag(self.hessian)
        ridge = np.where(diagonal > 0, 1e-8 * diagonal, 1.0)
        return Expansion(value, gradient, self.hessian - np.diag(ridge))


def coefficient_names(owner: BaseSubPosterior) -> tuple[str, ...]:
    names = owner.description.parameters
    return names[:-1] if has(owner, BoundedIntercepts) else names


def _expand(owner: BaseSubPosterior, point: Vector, sd: float | None) -> Expansion:
    if has(owner, ConvexLoss):
        return owner.expand(point)
    assert has(owner, BoundedIntercepts) and sd
    return owner.expand(point, sd)
