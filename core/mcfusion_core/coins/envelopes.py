"""Envelopes that are built from the owners' published bounds alone, and lie above their sum."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mcfusion_core.coins.bounds import BoundLoss, FitAlone, Knot, LossBound, most_centres
from mcfusion_core.envelopes.hat import Hat
from mcfusion_core.envelopes.intercepts import InterceptEnvelope, InterceptSums, ProductAtSd
from mcfusion_core.envelopes.newton import bounded_near_mode
from mcfusion_core.envelopes.priors import ConjugatePrior, split_prior
from mcfusion_core.errors import InvalidInput, Unsuitable
from mcfusion_core.expressions.density import Density
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame, whitening
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import quoted

# In sds, from the distance √d at which most draws lie.
_RADII: Vector = np.array([-0.5, 0.25, 1.0, 2.0, 3.5, 6.0])
# A round may take days, and a centre that is an sd from the mode costs only a few more points.
_TOLERANCE = 0.5


class PublishedEnvelope(Protocol):
    """Its points have the coefficients and then any sd of the group intercepts."""

    log_mass: float
    rate: float
    """The predicted share of its tries that become draws."""
    knots: Sequence[Sequence[Knot]]
    """By owner, in the order of the product's remote factors."""
    assumptions: Sequence[str]
    bend: float = 1.0
    """The share by which the product's curvature may change in one sd, by the bounds."""

    def propose(self, tries: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """Some points, and the log of the envelope over the prior at each."""

    def unconstrained(self, points: Matrix) -> Matrix: ...


@dataclass(frozen=True)
class _Publishing(ProductAtSd):
    """A product whose owners give no values, and whose answers are kept."""

    names: tuple[str, ...] = ()
    """Of the owners."""
    with_groups: bool = False
    published: list[list[Knot]] = field(default_factory=list, compare=False)
    """By request, and then by owner."""
    asked: list[BoundLoss] = field(default_factory=list, compare=False)

    def step_back(self, executor: Executor, origin: Vector, step: Vector) -> Vector:
        return origin + step / 4

    def sums(self, executor: Executor, frame: Frame, radii: Vector) -> InterceptSums:
        d, prior = len(frame.origin), self.closed_form.expand(frame.origin)
        request = BoundLoss(self.space.names, frame, radii, self.sd if self.with_groups else None)
        self.asked.append(request)
        if len(self.asked) > (most := most_centres(self.with_groups)):
            raise InvalidInput(
                f"no mode was found at the {most} points that sites allow; the outcome may be all "
                "but separated, so in a new study give a narrower `prior` or drop a term"
            )
        replies = executor.ask(self.remote_factors, request)
        if None in replies:
            nothing = Expansion(-math.inf, np.zeros(d), np.zeros((d, d)))
            return InterceptSums(nothing, np.full((len(radii), d, d), np.nan), 0, 0.0)
        bounds = [*filter(None, replies)]
        for name, bound in zip(self.names, bounds, strict=True):
            _check_bound(name, bound, d, len(radii))
        least: Cube = np.empty((0, d, d))
        if len(radii):
            self.published.append(knots := [Knot(request, bound) for bound in bounds])
            least = sum(x.least for x in knots) - frame.basis.T @ prior.hessian @ frame.basis / 2
        total = Expansion.sum([prior, *(bound.expansion for bound in bounds)])
        groups, fall = sum(x.groups for x in bounds), sum(x.steepest_fall for x in bounds)
        return InterceptSums(total, least, groups, fall)

    def knots_at(self, frame: Frame) -> list[Knot]:
        return next(knots for knots in self.published if knots[0].request.frame is frame)


class ConvexEnvelope(PublishedEnvelope):
    assumptions = ()

    def __init__(self, problem: Problem) -> None:
        product, executor = problem.product, problem.executor
        self._product = _publishing(problem, product.closed_form, with_groups=False)
        start = _first_frame(problem, product.closed_form)
        precision = -start.basis.T @ product.closed_form.expand(start.origin).hessian @ start.basis
        if np.linalg.eigvalsh(precision)[0] < -1e-9:
            raise Unsuitable("has a prior that is not log-concave")
        radii = math.sqrt(problem.space.dimension) + _RADII

        def expand_and_bound(frame: Frame) -> tuple[Expansion, Cube]:
            return self._product.sums(executor, frame, radii)[:2]

        for found in bounded_near_mode(
            self._product, executor, start, _TOLERANCE, expand_and_bound, eager=True
        ):
            self._frame, mode, least = found
            self._hat = Hat.lightest(radii, least, mode.local.gradient @ self._frame.basis)
            if self._hat.decay > 0:
                break
        else:
            raise Unsuitable("is too flat in some direction for an envelope")
        self._height = mode.local.value
        # A curvature that falls by the factor exp(−t) within a radius keeps about 1 − t / 3.
        axes = self._frame.inverse @ mode.frame.basis
        kept = 2 * np.linalg.eigvalsh(axes.T @ least[1] @ axes)[0]
        self.bend = min(1.0, float(3 * (1 - kept) / radii[1]))
        self.knots = [[knot] for knot in self._product.knots_at(self._frame)]
        self.log_mass = self._height + self._frame.log_volume + self._hat.log_mass
        self.rate = math.exp(max(-700, min(0, mode.log_laplace - self.log_mass)))

    def propose(self, tries: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        u, depth, _ = self._hat.draw(tries, generator)
        points = self._frame.to_z(u)
        return points, self._height - depth - self._product.closed_form.log_density(points)

    def unconstrained(self, points: Matrix) -> Matrix:
        return points


class _Mixture(InterceptEnvelope):
    product: _Publishing
    knot_tolerance, least_saving, eager = _TOLERANCE, 0.7, True

    def _product(self, problem: Problem, prior: ConjugatePrior) -> _Publishing:
        return _publishing(problem, prior.coefficients, with_groups=True)

    def _check_rule(self, executor: Executor) -> None:
        """Each owner does so as it flips its coins."""


class GroupsEnvelope(PublishedEnvelope):
    def __init__(self, problem: Problem) -> None:
        owners = problem.product.remote_factors
        sd = problem.descriptions[owners[0]].parameters[-1]
        prior = split_prior(problem, problem.product.closed_form, [sd])
        start = _first_frame(problem, prior.coefficients).origin
        self._mixture = mixture = _Mixture(problem, prior, start)
        by_knot = [mixture.product.knots_at(knot.frame) for knot in mixture.knots]
        self.knots = [*zip(*by_knot, strict=True)]
        self.log_mass, self.rate = mixture.log_mass, mixture.rate
        self.assumptions = mixture.assumptions

    def propose(self, tries: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        beta, sds = self._mixture.propose(tries, generator)
        heights = self._mixture.log_envelope(beta, sds) - self._mixture.log_prior(sds)
        heights -= self._mixture.product.closed_form.log_density(beta)
        return np.column_stack([beta, sds]), heights

    def unconstrained(self, points: Matrix) -> Matrix:
        return self._mixture.unconstrained(points[:, :-1], points[:, -1])


def _publishing(problem: Problem, prior: Density, with_groups: bool) -> _Publishing:
    owners = problem.product.remote_factors
    names = tuple(problem.descriptions[owner].name for owner in owners)
    return _Publishing(prior, owners, problem.product.starts, names=names, with_groups=with_groups)


def _first_frame(problem: Problem, prior: Density) -> Frame:
    """Of the prior times a normal for each owner, about its own fit."""
    space, owners = prior.space, problem.product.remote_factors
    _, slope, hessian = prior.expand(np.zeros(space.dimension))
    for owner, fit in zip(owners, problem.executor.ask(owners, FitAlone()), strict=True):
        one = problem.descriptions[owner]
        columns = space.columns([name for name in one.parameters if name in space.names])
        p = len(columns)
        if (fit.point.shape, fit.gradient.shape, fit.hessian.shape) != ((p,), (p,), (p, p)):
            raise _malformed(one.name)
        at_zero = Expansion(0.0, fit.gradient - fit.hessian @ fit.point, fit.hessian)
        at_zero = at_zero.embedded(columns, space.dimension)
        slope, hessian = slope + at_zero.gradient, hessian + at_zero.hessian
    basis = whitening(-hessian, space.names)
    return Frame(basis @ (slope @ basis), basis)


def _check_bound(name: str, bound: LossBound, d: int, radii: int) -> None:
    shapes = bound.gradient.shape, bound.hessian.shape, bound.curvature.shape
    expected = (d,), (d, d), (radii, d, d) if radii else (0, 0, 0)
    if shapes != expected or not math.isfinite(bound.value + bound.steepest_fall):
        raise _malformed(name)


def _malformed(name: str) -> InvalidInput:
    return InvalidInput(
        f"the reply of {quoted(name)} does not fit the model; have it answer again",
        "sub_posteriors",
    )
