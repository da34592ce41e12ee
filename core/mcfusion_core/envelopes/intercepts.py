"""Exact draws from a logistic or Poisson model with group intercepts, by rejection.

At each of some knots of τ, the posterior of β lies under a `Hat`. Between two knots a mixture of
their hats lies above it, by convexity in λ = 1 / τ². docs/mathematics.md has the derivation.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from mcfusion_core.envelopes.hat import Hat
from mcfusion_core.envelopes.newton import newton_mode
from mcfusion_core.envelopes.priors import ConjugatePrior
from mcfusion_core.errors import BoundViolated, Improper, Unsuitable
from mcfusion_core.groups.intercepts import BoundedIntercepts
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Cube, Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import shown

# Each cell between two knots is cut into so many slices of τ, each with a constant bound.
_SLICES = 64
_MOST_KNOTS = 400
# The largest τ is where its marginal density has fallen this far below its peak, in logs.
_FALL = 30.0
# No further peak is sought beyond this τ, where typical groups' rates differ by millions of times.
_FURTHEST_PEAK = 16.0
# Squared sds from the mode at which a knot's search stops. The hat allows for what is left.
_NEAR_MODE = 1e-4
# A knot costs about so many evaluations of the likelihood, and this much besides.
_KNOT_EVALUATIONS, _KNOT_NANOSECONDS = 400, 5e6
# And this much for each owner. That is only for the predicted time: knots do not follow the split.
_OWNER_NANOSECONDS = 4e5
# No cell is split to save less than this share of all proposals.
_LEAST_GAIN = 0.003
# For each unit of a sub-posterior's `size`.
_EVALUATION_NANOSECONDS = 5.0


@dataclass(frozen=True)
class _AtSd(Product):
    """The product as a function of β alone."""

    sd: float = 1.0

    def log_density(self, executor: Executor, z: Matrix) -> Vector:
        values = self.at_sds(executor, z, np.full(len(z), self.sd))
        return np.where(np.isnan(values), -np.inf, values)  # Only a line search asks.

    def at_sds(self, executor: Executor, beta: Matrix, sds: Vector) -> Vector:
        points = np.column_stack([beta, sds])
        parts = executor.ask(self.remote_factors, EvaluateAtSds(self.space.names, points))
        return reduce(np.add, parts, self.closed_form.log_density(beta))

    def expand(self, executor: Executor, z: Vector) -> Expansion:
        parts = executor.ask(self.remote_factors, ExpandAtSd(self.space.names, z, self.sd))
        return Expansion.sum([self.closed_form.expand(z), *parts])


@dataclass(frozen=True)
class _Knot:
    sd: float
    frame: Frame
    hat: Hat
    log_mass: float
    """Of the hat over β, scaled to lie above the likelihood times β's prior."""
    log_laplace: float
    """Laplace's approximation to what lies under it, for tuning."""

    def log_proposal(self, beta: Matrix) -> Vector:
        return -self.hat.depth(self.frame.to_u(beta)) - self.hat.log_mass - self.frame.log_volume


class _Cell(NamedTuple):
    """The slices of τ below one knot, down to the knot before it or to zero."""

    edges: Vector
    log_bounds: Vector
    """On the envelope's marginal density of τ."""
    upper_only: Mask
    """The slice uses the upper knot's hat alone."""
    log_mass: float
    log_least_mass: float
    """Roughly what `log_mass` would be with knots throughout."""
    log_laplace: float


class _Probe(NamedTuple):
    """A τ beyond the knots, with no hat."""

    sd: float
    mode: Vector
    log_laplace: float


class InterceptEnvelope:
    def __init__(self, problem: Problem, prior: ConjugatePrior) -> None:
        executor, owners = problem.executor, problem.product.remote_factors
        ((self.sd_name, self.scale),) = prior.scales.items()
        self.space, self.product = problem.space, _AtSd(prior.coefficients, owners)
        counts = executor.ask(owners, CountGroups())
        self.groups, self.steepest_fall = map(sum, zip(*counts, strict=True))
        self.evaluation_nanoseconds = problem.rows(owners) * _EVALUATION_NANOSECONDS
        self.knots: list[_Knot] = []
        self.cells: list[_Cell] = []
        self.searched = math.inf
        """Up to this τ there is no peak beyond the knots."""
        self._cover_range(executor)
        self._refine(executor, problem.job.draws)
        self.log_mass = float(np.logaddexp.reduce([cell.log_mass for cell in self.cells]))
        log_laplace = float(np.logaddexp.reduce([cell.log_laplace for cell in self.cells]))
        self.rate = math.exp(max(-700, min(0, log_laplace - self.log_mass)))

    @property
    def nanoseconds(self) -> float:
        """For each accepted draw."""
        return (self.evaluation_nanoseconds + 300 * self.space.dimension) / self.rate

    @property
    def planning_seconds(self) -> float:
        each = _KNOT_EVALUATIONS * self.evaluation_nanoseconds + _KNOT_NANOSECONDS
        each += _OWNER_NANOSECONDS * len(self.product.remote_factors)
        return len(self.knots) * each * 1e-9

    @property
    def assumptions(self) -> list[str]:
        limit = "" if self.searched == math.inf else f" up to {self.searched:.3g}"
        return [
            f"{shown(self.sd_name)} is below {self.knots[-1].sd:.3g}, where its density has fallen "
            f"to under exp(−{_FALL:g}) times its peak. Up to there the envelope is certified, and "
            "every evaluation was checked against it. By Laplace's approximation the density stays "
            f"that low beyond it{limit}.",
            "Each group's intercept is integrated out by a trapezoid rule whose relative error is "
            "about 1e-11.",
        ]

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator = stream.generator()
        beta, sds = self.propose(proposals, generator)
        excess = self.log_density(executor, beta, sds) - self.log_envelope(beta, sds)
        z = np.insert(beta, self.space.names.index(self.sd_name), np.log(sds), axis=1)
        if (wrong := ~(excess <= 1e-7 + 1e-13 * abs(self.log_mass))).any():
            raise BoundViolated(
                f"the log density is {excess[wrong][0]:.3g} above its envelope at "
                f"{self.space.show(z[wrong])}; use method smc, and please report it"
            )
        accepted = excess + generator.standard_exponential(len(sds)) > 0
        counts = {"proposals": proposals, "rho_accepted": len(z), "accepted": int(accepted.sum())}
        return Batch(
            z[generator.permutation(np.flatnonzero(accepted))], counts | {"data_passes": len(z)}
        )

    def propose(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector]:
        """β and τ from the envelope. A hat drops some of its own draws, so there may be fewer.

        They come knot by knot, since the kernel is quickest on neighbours that are alike.
        """
        edges, log_bounds, _ = self._slices
        widths = np.diff(edges)
        slices = generator.choice(len(widths), count, p=softmax(log_bounds + np.log(widths)))
        sds = edges[slices + 1] - widths[slices] * generator.random(count)
        _, upper, share = self._mixture(sds)
        chosen = upper - (generator.random(count) >= share)
        parts = []
        for index in np.unique(chosen):
            knot, own = self.knots[index], sds[chosen == index]
            u, _ = knot.hat.draw(len(own), generator)
            # Which draws a hat drops does not depend on τ, so the first few τ will do.
            parts.append(np.column_stack([knot.frame.to_z(u), own[: len(u)]]))
        points = np.concatenate(parts)
        return points[:, :-1], points[:, -1]

    def log_density(self, executor: Executor, beta: Matrix, sds: Vector) -> Vector:
        return self.product.at_sds(executor, beta, sds) + self._log_prior(sds)

    @np.errstate(divide="ignore")
    def log_envelope(self, beta: Matrix, sds: Vector) -> Vector:
        slices, upper, share = self._mixture(sds)
        mixture = np.full(len(sds), -np.inf)
        for index, knot in enumerate(self.knots):
            weights = np.where(upper == index, share, (upper == index + 1) * (1 - share))
            if len(own := np.flatnonzero(weights)):
                term = np.log(weights[own]) + knot.log_proposal(beta[own])
                mixture[own] = np.logaddexp(mixture[own], term)
        mixture += self._slices[1][slices]
        return mixture

    @cached_property
    def _slices(self) -> tuple[Vector, Vector, Mask]:
        edges = np.concatenate([[0.0], *(cell.edges[1:] for cell in self.cells)])
        log_bounds = np.concatenate([cell.log_bounds for cell in self.cells])
        return edges, log_bounds, np.concatenate([cell.upper_only for cell in self.cells])

    def _mixture(self, sds: Vector) -> tuple[Indices, Indices, Vector]:
        """The slice of each τ, the knot above it, and that knot's share of the mixture."""
        edges, _, upper_only = self._slices
        slices = edges.searchsorted(sds) - 1
        upper, precisions = slices // _SLICES, np.array([knot.sd for knot in self.knots]) ** -2
        share = (precisions[upper - 1] - sds**-2) / (precisions[upper - 1] - precisions[upper])
        return slices, upper, np.where(upper_only[slices], 1.0, share.clip(0, 1))

    def _log_prior(self, sds: Vector) -> Vector:
        return -((sds / self.scale) ** 2) / 2

    def _cover_range(self, executor: Executor) -> None:
        """Knots up to where τ has no mass: twice the last, or less where the prior is steep."""
        sd = min(0.25, self.scale)
        while True:
            self._add_knot(executor, sd)
            sds = np.array([knot.sd for knot in self.knots])
            heights = [knot.log_laplace for knot in self.knots] + self._log_prior(sds)
            if heights[-1] >= (floor := heights.max() - _FALL):
                reach = self.scale * math.sqrt(_FALL + max(0, heights[-1] - heights[0]))
                sd = min(2 * sd, math.hypot(sd, reach))
            elif not (sd := self._further_peak(executor, floor)):
                return

    def _further_peak(self, executor: Executor, floor: float) -> float:
        """A τ beyond the knots at which the log density is above `floor` again, or 0.

        Many groups that agree and a few that are far from them give τ two peaks.
        """
        before, last = (_Probe(x.sd, x.frame.origin, x.log_laplace) for x in self.knots[-2:])
        ahead: list[_Probe] = []
        while ahead or not self._falls_for_ever(before, last):
            if ahead:
                edges = np.linspace(last.sd, ahead[-1].sd, _SLICES + 1)
                chords = self._chords(edges, last.log_laplace, ahead[-1].log_laplace)
                if (chords + self._log_prior(edges[:-1])).max() <= floor:
                    before, last = last, ahead.pop()
                    continue
            sd = math.sqrt(last.sd * ahead[-1].sd) if ahead else 2 * last.sd
            probe = None
            if last.sd < _FURTHEST_PEAK or ahead:
                probe = _probe(replace(self.product, sd=sd), executor, last.mode)
            if probe is None:
                self.searched = last.sd
                break
            if probe.log_laplace + self._log_prior(np.array(sd)) > floor:
                return sd
            ahead.append(probe)
        return 0.0

    def _falls_for_ever(self, before: _Probe, last: _Probe) -> bool:
        """The density times τᴶ is log-concave in τ², by Prékopa's theorem: v² / τ² is convex."""
        sds = np.array([before.sd, last.sd])
        rise = np.diff(self.groups * np.log(sds) + self._log_prior(sds))[0]
        return bool(rise + last.log_laplace - before.log_laplace < 0)

    def _refine(self, executor: Executor, draws: int) -> None:
        """Split the loosest cell, for as long as that saves more evaluations than it costs."""
        cost = _KNOT_EVALUATIONS + _KNOT_NANOSECONDS / self.evaluation_nanoseconds
        while len(self.knots) < _MOST_KNOTS:
            masses, least, laplace = np.transpose([cell[3:] for cell in self.cells])
            total = np.logaddexp.reduce(masses)
            gains = np.exp(masses - total) - np.exp(np.minimum(least, masses) - total)
            rate = math.exp(min(0.0, np.logaddexp.reduce(laplace) - total))
            if gains.max() < max(_LEAST_GAIN, cost * rate / draws):
                return
            lower, upper = self.cells[gains.argmax()].edges[[0, -1]]
            self._add_knot(executor, math.sqrt(lower * upper) or upper / 2)

    def _add_knot(self, executor: Executor, sd: float) -> None:
        sds = [knot.sd for knot in self.knots]
        origins = np.array([knot.frame.origin for knot in self.knots]).T
        start = np.array([np.interp(sd, sds, row) for row in origins]) if sds else None
        index = int(np.searchsorted(sds, sd))
        self.knots.insert(index, _knot(replace(self.product, sd=sd), executor, start))
        pairs = list(pairwise([None, *self.knots]))[index : index + 2]
        self.cells[index : index + 1] = [
            self._cell(lower, upper) for lower, upper in pairs if upper
        ]

    def _cell(self, lower: _Knot | None, upper: _Knot) -> _Cell:
        edges = np.linspace(lower.sd if lower else 0.0, upper.sd, _SLICES + 1)
        middles, width = (edges[1:] + edges[:-1]) / 2, math.log(edges[1] - edges[0])
        # Going down from the upper knot, the likelihood can rise only so fast.
        bounds = upper.log_mass + self.steepest_fall * (upper.sd**2 - edges[:-1] ** 2) / 2
        upper_only = np.ones(_SLICES, bool)
        if lower:
            chords = self._chords(edges, lower.log_mass, upper.log_mass)
            bounds, upper_only = np.minimum(bounds, chords), bounds < chords
        bounds += self._log_prior(edges[:-1])
        ends = [lower or upper, upper]

        def interpolated(values: Sequence[float]) -> float:
            heights = np.interp(middles, edges[[0, -1]], values) + self._log_prior(middles)
            return float(np.logaddexp.reduce(heights)) + width

        least, laplace = (
            interpolated([x.log_mass for x in ends]),
            interpolated([x.log_laplace for x in ends]),
        )
        return _Cell(
            edges, bounds, upper_only, float(np.logaddexp.reduce(bounds)) + width, least, laplace
        )

    def _chords(self, edges: Vector, first: float, last: float) -> Vector:
        """On each slice, the greatest value of (J / 2) log λ plus the convex part's chord.

        `first` and `last` are the log masses at the two ends of `edges`.
        """
        half, ratios = self.groups / 2, (edges[0] / edges) ** 2  # λ over that at the first.
        slope = (last - first - half * math.log(ratios[-1])) / (ratios[-1] - 1)
        peaks = np.clip(-half / slope if slope < 0 else math.inf, ratios[1:], ratios[:-1])
        chords: Vector = first + half * np.log(peaks) + slope * (peaks - 1)
        return chords


def _probe(product: _AtSd, executor: Executor, start: Vector) -> _Probe | None:
    """None where τ is too large for the integrals, or for a mode to be found."""
    try:
        frame, mode = newton_mode(product, executor, start, _NEAR_MODE)
    except (Improper, Unsuitable):
        return None
    return _Probe(product.sd, frame.origin, _log_laplace(frame, mode))


def _log_laplace(frame: Frame, mode: Expansion) -> float:
    return mode.value + frame.log_volume + len(frame.origin) / 2 * math.log(2 * math.pi)


def _knot(product: _AtSd, executor: Executor, start: Vector | None) -> _Knot:
    frame, mode = newton_mode(product, executor, start, _NEAR_MODE)
    d, basis = len(frame.origin), frame.basis
    # Near √(2d) the hat's core and tail balance. Small radii serve where the bounds grow fast.
    radii = math.sqrt(2 * d) * np.array([1 / 32, 1 / 8, 1 / 2, 3 / 4, 1, 1, 1, 1])
    radii += [0, 0, 0, 0, 0, 0.6, 1.3, 2.5]
    request = BoundAtSd(product.space.names, frame, product.sd, radii)
    shares = executor.ask(product.remote_factors, request)
    prior = -basis.T @ product.closed_form.expand(frame.origin).hessian @ basis
    least = reduce(np.add, shares) + prior / 2
    if not (math.isfinite(mode.value) and np.isfinite(least).all()):
        raise Unsuitable(
            f"has groups that cannot be integrated exactly at an sd of {product.sd:.3g}"
        )
    hat = Hat.lightest(radii, least, float(np.linalg.norm(mode.gradient @ basis)))
    if hat.decay <= 0:
        raise Unsuitable("is too flat in some direction for an envelope")
    log_mass = mode.value + frame.log_volume + hat.log_mass
    return _Knot(product.sd, frame, hat, log_mass, _log_laplace(frame, mode))


R = TypeVar("R")


class _InterceptRequest(DensityRequest[BoundedIntercepts, R]):
    """Its `parameters` are the coefficients alone."""

    def columns(self, owner: BaseSubPosterior) -> list[int]:
        return [self.parameters.index(name) for name in owner.description.parameters[:-1]]


@dataclass(frozen=True)
class CountGroups(Request[BoundedIntercepts, tuple[int, float]]):
    """Its number of groups, and a sum over them that depends on their events."""

    def answer(self, owner: BoundedIntercepts) -> tuple[int, float]:
        return owner.group_count(), owner.steepest_fall()


@dataclass(frozen=True)
class EvaluateAtSds(_InterceptRequest[Vector]):
    """Its log likelihood at each point, with its group intercepts integrated out."""

    points: Matrix

    def answer(self, owner: BoundedIntercepts) -> Vector:
        return owner.certified_log_density(self.points.take([*self.columns(owner), -1], axis=1))


@dataclass(frozen=True)
class ExpandAtSd(_InterceptRequest[Expansion]):
    """Its log likelihood, gradient and Hessian at one point, given the intercepts' sd."""

    beta: Vector
    sd: float

    def answer(self, owner: BoundedIntercepts) -> Expansion:
        columns = self.columns(owner)
        return owner.expand(self.beta[columns], self.sd).embedded(columns, len(self.beta))


@dataclass(frozen=True)
class BoundAtSd(_InterceptRequest[Cube]):
    """Weighted second moments of its design at each of some radii, given the intercepts' sd."""

    frame: Frame
    sd: float
    radii: Vector

    def answer(self, owner: BoundedIntercepts) -> Cube:
        return owner.least_drop(self.frame.rows(self.columns(owner)), self.sd, self.radii)
