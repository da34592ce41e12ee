"""Exact draws from a logistic or Poisson model with group intercepts, by rejection.

At each of some knots of τ, the posterior of β lies under a `Hat`. Between two knots a mixture of
their hats lies above it, by convexity in λ = 1 / τ². docs/mathematics.md has the derivation.
"""

from __future__ import annotations

import math
from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.costs import Work
from mcfusion_core.envelopes.hat import Hat
from mcfusion_core.envelopes.newton import bounded_near_mode, newton_mode
from mcfusion_core.envelopes.priors import ConjugatePrior
from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.groups.intercepts import AGREEMENT, BoundedIntercepts
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Cube, Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.bound_check import check_bounds
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import Iterate
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import shown

# Each cell between two knots is cut into so many slices of τ, each with a constant bound.
_SLICES = 64
_MOST_KNOTS = 400
# The largest τ is where its marginal density has fallen this far below its peak, in logs.
_FALL = 30.0
# No peak is sought from this τ on, where typical groups' rates differ by millions of times.
_FURTHEST_PEAK = 15.0
# Squared sds from the mode that are near enough for a probe.
_PROBE_TOLERANCE = 0.5
# A knot costs about so many evaluations of the likelihood, and this much besides.
_KNOT_EVALUATIONS, _KNOT_OVERHEAD = 400, Work(rounds=12)
# No cell is split to save less than this share of all proposals.
_LEAST_GAIN = 0.003
# A predicted peak may be misplaced, so no more cells than this are split at once.
_MOST_SPLITS = 16
# Two rules' log likelihoods may differ by this share, for rounding.
_ROUNDING = 1e-10

_Evaluation = Literal["trapezoid", "upper bound", "second rule"]


@dataclass(frozen=True)
class ProductAtSd(Product):
    """The product as a function of β alone."""

    sd: float = 1.0

    def log_density(self, executor: Executor, z: Matrix) -> Vector:
        values = self.at_sds(executor, z, np.full(len(z), self.sd))
        return np.where(np.isnan(values), -np.inf, values)  # Only a line search asks.

    def at_sds(
        self, executor: Executor, beta: Matrix, sds: Vector, by: _Evaluation = "trapezoid"
    ) -> Vector:
        points = np.column_stack([beta, sds])
        parts = executor.ask(self.remote_factors, EvaluateAtSds(self.space.names, points, by))
        return reduce(np.add, parts, self.closed_form.log_density(beta))

    def expand(self, executor: Executor, z: Vector) -> Expansion:
        return self.sums(executor, Frame(z, np.empty((len(z), 0))), np.empty(0)).expansion

    def sums(self, executor: Executor, frame: Frame, radii: Vector) -> InterceptSums:
        """Over the owners and the prior."""
        request = ExpandAtSd(self.space.names, frame, self.sd, radii)
        parts, least, groups, falls = zip(*executor.ask(self.remote_factors, request), strict=True)
        prior = self.closed_form.expand(frame.origin)
        total = reduce(np.add, least) - frame.basis.T @ prior.hessian @ frame.basis / 2
        return InterceptSums(Expansion.sum([prior, *parts]), total, sum(groups), sum(falls))


class _Probe(NamedTuple):
    """The normal approximation in β at one τ. It guides the choice of knots."""

    sd: float
    mode: Vector
    covariance: Matrix
    log_laplace: float

    @staticmethod
    def of(sd: float, near: Iterate) -> _Probe:
        basis = near.frame.basis
        return _Probe(sd, near.frame.origin + near.step, basis @ basis.T, near.log_laplace)


@dataclass(frozen=True)
class _Forecast:
    """Of a knot that has yet to be fitted."""

    sd: float
    log_laplace: float
    log_mass: float
    """Of its hat over β, scaled to lie above the likelihood times β's prior."""


@dataclass(frozen=True)
class _Knot(_Forecast):
    frame: Frame
    hat: Hat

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


class InterceptEnvelope:
    knot_tolerance = 0.02
    """The squared sds from the mode that are near enough for a knot."""
    least_saving = 0.1
    """In the log of the proposals. Knots cost no further round unless together they save this."""
    eager = False
    """Every Newton step of a knot asks for its bounds."""

    def __init__(self, problem: Problem, prior: ConjugatePrior, start: Vector) -> None:
        executor, owners = problem.executor, problem.product.remote_factors
        ((self.sd_name, self.scale),) = prior.scales.items()
        self.space, self.product = problem.space, self._product(problem, prior)
        self.evaluation_nanoseconds = problem.work(owners).nanoseconds
        self.knots: list[_Knot] = []
        self.searched = math.inf
        """Up to this τ there is no peak beyond the knots."""
        self._probes: list[_Probe] = []
        self._failure: Exception | None = None
        """Why there is no probe beyond the last."""
        self._plan(executor, problem.job.draws, start)
        self.cells = self._cells(self.knots)
        self.log_mass = float(np.logaddexp.reduce([cell.log_mass for cell in self.cells]))
        log_laplace = float(np.logaddexp.reduce([cell.log_laplace for cell in self.cells]))
        self.rate = math.exp(max(-700, min(0, log_laplace - self.log_mass)))

    def _product(self, problem: Problem, prior: ConjugatePrior) -> ProductAtSd:
        return ProductAtSd(prior.coefficients, problem.product.remote_factors)

    @property
    def nanoseconds(self) -> float:
        """For each accepted draw."""
        proposal = Work(values=30 * self.space.dimension)
        return (self.evaluation_nanoseconds + proposal.nanoseconds) / self.rate

    @property
    def planning_seconds(self) -> float:
        each = (_KNOT_OVERHEAD + Work(calls=13 * len(self.product.remote_factors))).nanoseconds
        each += _KNOT_EVALUATIONS * self.evaluation_nanoseconds
        return costs.seconds(len(self.knots) * each)

    @property
    def assumptions(self) -> list[str]:
        limit = "" if self.searched == math.inf else f" up to {self.searched:.3g}"
        return [
            f"{shown(self.sd_name)} is below {self.knots[-1].sd:.3g}, where its density has fallen "
            f"to under exp(−{_FALL:g}) times its peak. Up to there the envelope is certified, and "
            "every evaluation was checked against it. By Laplace's approximation the density stays "
            f"that low beyond it{limit}.",
            "Each group's intercept is integrated out by a trapezoid rule whose relative error is "
            "estimated at 1e-11, or for proposals beyond its reach by an adaptive rule at 1e-8. At "
            "the peak, a rule of another kind agreed with it.",
        ]

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator = stream.generator()
        beta, sds = self.propose(proposals, generator)
        bounds = self.log_envelope(beta, sds) - self.log_mass
        needed = bounds - generator.standard_exponential(len(sds))
        values = self._settled_log_density(executor, beta, sds, needed + self.log_mass)
        values -= self.log_mass
        z = self.unconstrained(beta, sds)
        check_bounds(values, -np.inf, bounds, lambda k: self.space.show(z[[k]]), self.log_mass)
        accepted = values > needed
        counts = {"proposals": proposals, "rho_accepted": len(z), "accepted": int(accepted.sum())}
        return Batch(
            z[generator.permutation(np.flatnonzero(accepted))], counts | {"data_passes": len(z)}
        )

    def unconstrained(self, beta: Matrix, sds: Vector) -> Matrix:
        return np.insert(beta, self.space.names.index(self.sd_name), np.log(sds), axis=1)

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
            knot, knot_sds = self.knots[index], sds[chosen == index]
            u = knot.hat.draw(len(knot_sds), generator).u
            # Which draws a hat drops does not depend on τ, so the first few τ will do.
            parts.append(np.column_stack([knot.frame.to_z(u), knot_sds[: len(u)]]))
        points = np.concatenate(parts)
        return points[:, :-1], points[:, -1]

    def log_density(
        self, executor: Executor, beta: Matrix, sds: Vector, by: _Evaluation = "trapezoid"
    ) -> Vector:
        return self.product.at_sds(executor, beta, sds, by) + self.log_prior(sds)

    def _settled_log_density(
        self, executor: Executor, beta: Matrix, sds: Vector, needed: Vector
    ) -> Vector:
        """Beyond the trapezoid rule's reach, an upper bound will do if it is under `needed`."""
        values = self.log_density(executor, beta, sds)
        if (lost := np.isnan(values)).any():
            values[lost] = self.log_density(executor, beta[lost], sds[lost], "upper bound")
        if (unsettled := lost & ~(values < needed)).any():
            values[unsettled] = self.log_density(
                executor, beta[unsettled], sds[unsettled], "second rule"
            )
        return values

    @np.errstate(divide="ignore")
    def log_envelope(self, beta: Matrix, sds: Vector) -> Vector:
        slices, upper, share = self._mixture(sds)
        mixture = np.full(len(sds), -np.inf)
        for index, knot in enumerate(self.knots):
            weights = np.where(upper == index, share, (upper == index + 1) * (1 - share))
            if len(rows := np.flatnonzero(weights)):
                term = np.log(weights[rows]) + knot.log_proposal(beta[rows])
                mixture[rows] = np.logaddexp(mixture[rows], term)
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

    def log_prior(self, sds: Vector) -> Vector:
        return -((sds / self.scale) ** 2) / 2

    def _plan(self, executor: Executor, draws: int, start: Vector) -> None:
        """Probes find the range of τ and knots cover it, as many at once as can be foreseen."""
        ladder = [min(0.25, self.scale)]
        while ladder[-1] < min(_FURTHEST_PEAK, 8 * self.scale):
            ladder.append(self._next_rung(ladder[-1]))
        frame = Frame(start, np.empty((len(start), 0)))
        sums, _ = executor.together(
            lambda: replace(self.product, sd=ladder[0]).sums(executor, frame, np.empty(0)),
            lambda: self._add_probes(executor, ladder, start),
        )
        self.groups, self.steepest_fall = sums.groups, sums.steepest_fall
        unchecked = True
        while True:
            end, probes = self._range()
            knots = self._forecast_knots(end, draws) if end else []
            if not (probes or knots):
                return
            executor.together(
                partial(self._add_probes, executor, probes, start),
                *(partial(self._add_knot, executor, sd, self._frame_at(sd)) for sd in knots),
                *([partial(self._check_rule, executor)] if knots and unchecked else []),
            )
            unchecked &= not knots

    def _check_rule(self, executor: Executor) -> None:
        peak = max(self._probes, key=lambda x: x.log_laplace - (x.sd / self.scale) ** 2 / 2)
        at_peak = partial(self.log_density, executor, peak.mode[None], np.array([peak.sd]))
        (value,), (other,) = executor.together(at_peak, partial(at_peak, "second rule"))
        if not abs(value - other) < AGREEMENT * self.groups + _ROUNDING * abs(value):
            raise Unsuitable(
                f"has groups that cannot be integrated exactly at an sd of {peak.sd:.3g}"
            )

    def _next_rung(self, sd: float, rise: float = 0.0) -> float:
        """Twice as far, or less where the prior is steep."""
        return min(2 * sd, math.hypot(sd, self.scale * math.sqrt(_FALL + max(0, rise))))

    def _range(self) -> tuple[float | None, list[float]]:
        """The τ beyond which no probe has mass, if there is one yet, and where to probe next.

        Many groups that agree and a few that are far from them give τ two peaks.
        """
        probes, sds = self._probes, np.array([probe.sd for probe in self._probes])
        heights = [probe.log_laplace for probe in probes] + self.log_prior(sds)
        floor = heights.max(initial=-np.inf) - _FALL
        if not probes or heights[-1] >= floor:
            if self._failure:
                raise self._failure
            return None, [self._next_rung(sds[-1], heights[-1] - heights[0])]
        end, wanted = int(np.flatnonzero(heights >= floor)[-1]) + 1, []
        self.searched = math.inf
        for k in range(end, len(probes)):
            if self._falls_for_ever(probes[k - 1], probes[k]):
                break
            if k + 1 < len(probes):
                edges = np.linspace(sds[k], sds[k + 1], _SLICES + 1)
                chords = self._chords(edges, probes[k].log_laplace, probes[k + 1].log_laplace)
                if (chords + self.log_prior(edges[:-1])).max() > floor:
                    wanted.append(math.sqrt(sds[k] * sds[k + 1]))
            elif self._failure or sds[k] >= _FURTHEST_PEAK:
                self.searched = sds[k]
            else:
                wanted += [x for x in sds[k] * 2.0 ** np.arange(1, 4) if x < 2 * _FURTHEST_PEAK]
        return float(sds[end]), wanted

    def _falls_for_ever(self, before: _Probe, last: _Probe) -> bool:
        """The density times τᴶ is log-concave in τ², by Prékopa's theorem: v² / τ² is convex."""
        sds = np.array([before.sd, last.sd])
        rise = np.diff(self.groups * np.log(sds) + self.log_prior(sds))[0]
        # Probes stop short of their modes, which can misplace each by a fraction of this margin.
        return bool(rise + last.log_laplace - before.log_laplace < -1)

    def _forecast_knots(self, end: float, draws: int) -> list[float]:
        """Split the loosest cell, for as long as that should save more than it costs."""
        known = [probe for probe in self._probes if probe.sd <= end]
        places = self._spline_scale([probe.sd for probe in known])
        spline = CubicSpline(places, [probe.log_laplace for probe in known])
        losses = [(knot.sd, knot.log_mass - knot.log_laplace) for knot in self.knots] or [(0, 0.3)]

        def forecast(sd: float) -> _Forecast:
            height = float(spline(self._spline_scale([sd]))[0])
            return _Forecast(sd, height, height + np.interp(sd, *np.transpose(losses)))

        covered = self.knots[-1].sd if self.knots else 0.0
        knots = [*self.knots, *(forecast(probe.sd) for probe in known if probe.sd > covered)]
        cells, totals = self._cells(knots), []
        cost = _KNOT_EVALUATIONS + _KNOT_OVERHEAD.nanoseconds / self.evaluation_nanoseconds
        while True:
            masses, least, laplace = np.transpose(
                [(x.log_mass, x.log_least_mass, x.log_laplace) for x in cells]
            )
            totals.append(total := np.logaddexp.reduce(masses))
            gains = np.exp(masses - total) - np.exp(np.minimum(least, masses) - total)
            rate = math.exp(min(0.0, np.logaddexp.reduce(laplace) - total))
            full = len(totals) > _MOST_SPLITS or len(knots) >= _MOST_KNOTS
            if full or gains.max() < max(_LEAST_GAIN, cost * rate / draws):
                break
            lower, upper = cells[k := int(gains.argmax())].edges[[0, -1]]
            knots.insert(k, forecast(math.sqrt(lower * upper) or upper / 2))
            cells[k : k + 1] = self._cells(knots, k, k + 2)
        if covered >= end and totals[0] - total < self.least_saving:
            return []
        return [knot.sd for knot in knots if not isinstance(knot, _Knot)]

    def _spline_scale(self, sds: Sequence[float]) -> Vector:
        """The likelihood is nearly linear in τ² where that is small, and then in log τ."""
        return np.log1p(np.square(sds) / min(0.25, self.scale) ** 2)

    def _frame_at(self, sd: float) -> Frame:
        """A guess from the probes on either side. Modes and variances are nearly linear in τ²."""
        squares, count = [probe.sd**2 for probe in self._probes], len(self._probes)
        weights = [np.interp(sd**2, squares, row) for row in np.eye(count)]
        _, modes, covariances, _ = zip(*self._probes, strict=True)
        root = np.linalg.cholesky(np.tensordot(weights, covariances, 1))
        return Frame(np.dot(weights, modes), np.asarray(root, float))

    def _add_probes(self, executor: Executor, sds: Sequence[float], start: Vector) -> None:
        """Up to any τ that is too large for the integrals, or for a mode to be found."""

        def probe(sd: float) -> _Probe | Exception:
            product, guess = (
                replace(self.product, sd=sd),
                self._frame_at(sd).origin if known else start,
            )
            try:
                near = newton_mode(product, executor, guess, _PROBE_TOLERANCE)
            except (Improper, Unsuitable) as failure:
                return failure
            return _Probe.of(sd, near)

        known = bool(self._probes)
        for sd, found in zip(
            sds, executor.together(*(partial(probe, x) for x in sds)), strict=True
        ):
            if isinstance(found, Exception):
                self._probes = [x for x in self._probes if x.sd < sd]
                # One that began far from its mode is tried again, from its neighbour's.
                self._failure = found if known or not self._probes else None
                return
            self._record(found)

    def _record(self, probe: _Probe) -> None:
        self._probes = sorted([x for x in self._probes if x.sd != probe.sd] + [probe])

    def _add_knot(self, executor: Executor, sd: float, start: Frame) -> None:
        product = replace(self.product, sd=sd)
        # Near √(2d) the hat's core and tail balance. Small radii serve where the bounds grow fast.
        radii = math.sqrt(2 * len(start.origin)) * np.array(
            [1 / 32, 1 / 8, 1 / 2, 3 / 4, 1, 1, 1, 1]
        )
        radii += [0, 0, 0, 0, 0, 0.6, 1.3, 2.5]

        def expand_and_bound(frame: Frame) -> tuple[Expansion, Cube]:
            return product.sums(executor, frame, radii)[:2]

        for found in bounded_near_mode(
            product, executor, start, self.knot_tolerance, expand_and_bound, self.eager
        ):
            frame, near, least = found
            if not np.isfinite(least).all():
                raise Unsuitable(
                    f"has groups that cannot be integrated exactly at an sd of {sd:.3g}"
                )
            if (hat := Hat.lightest(radii, least, near.local.gradient @ frame.basis)).decay > 0:
                break
        else:
            raise Unsuitable("is too flat in some direction for an envelope")
        log_mass = near.local.value + frame.log_volume + hat.log_mass
        insort(self.knots, _Knot(sd, near.log_laplace, log_mass, frame, hat), key=lambda x: x.sd)
        self._record(_Probe.of(sd, near))

    def _cells(
        self, knots: Sequence[_Forecast], first: int = 0, stop: int | None = None
    ) -> list[_Cell]:
        pairs = list(zip([None, *knots], knots, strict=False))
        return [self._cell(*pair) for pair in pairs[first:stop]]

    def _cell(self, lower: _Forecast | None, upper: _Forecast) -> _Cell:
        edges = np.linspace(lower.sd if lower else 0.0, upper.sd, _SLICES + 1)
        middles, width = (edges[1:] + edges[:-1]) / 2, math.log(edges[1] - edges[0])
        # Going down from the upper knot, the likelihood can rise only so fast.
        bounds = upper.log_mass + self.steepest_fall * (upper.sd**2 - edges[:-1] ** 2) / 2
        upper_only = np.ones(_SLICES, bool)
        if lower:
            chords = self._chords(edges, lower.log_mass, upper.log_mass)
            bounds, upper_only = np.minimum(bounds, chords), bounds < chords
        bounds += self.log_prior(edges[:-1])
        ends = [lower or upper, upper]

        def interpolated(values: Sequence[float]) -> float:
            heights = np.interp(middles, edges[[0, -1]], values) + self.log_prior(middles)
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


class InterceptSums(NamedTuple):
    expansion: Expansion
    least: Cube
    groups: int
    steepest_fall: float


@dataclass(frozen=True)
class EvaluateAtSds(DensityRequest[BoundedIntercepts, Vector]):
    """Its log likelihood at each point, with its group intercepts integrated out, or an
    upper bound on that."""

    points: Matrix
    by: _Evaluation = "trapezoid"

    def answer(self, owner: BoundedIntercepts) -> Vector:
        columns = [*_coefficients(self.parameters, owner), -1]
        evaluate = {
            "trapezoid": owner.certified_log_density,
            "upper bound": owner.log_density_bound,
            "second rule": owner.second_log_density,
        }
        return evaluate[self.by](self.points.take(columns, axis=1))


@dataclass(frozen=True)
class ExpandAtSd(DensityRequest[BoundedIntercepts, InterceptSums]):
    """Given the intercepts' sd, its log likelihood, gradient and Hessian at one point, and weighted
    second moments of its design at any radii. Its number of groups, and a sum of their events."""

    frame: Frame
    sd: float
    radii: Vector

    def answer(self, owner: BoundedIntercepts) -> InterceptSums:
        columns, least = _coefficients(self.parameters, owner), np.empty((0, 0, 0))
        frame = self.frame.rows(columns)
        local = owner.expand(frame.origin, self.sd).embedded(columns, len(self.parameters))
        if len(self.radii):
            least = owner.least_drop(frame, self.sd, self.radii)
        return InterceptSums(local, least, owner.group_count(), owner.steepest_fall())


def _coefficients(names: tuple[str, ...], owner: BoundedIntercepts) -> list[int]:
    return [names.index(name) for name in owner.description.parameters[:-1]]
