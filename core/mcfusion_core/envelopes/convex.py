"""Exact draws from a regression with a convex loss by rejection, at any C.

With u whitened near the mode, D(u) is the drop in log density. The envelope is Gaussian in shells
and, by convexity, exponential beyond them. A proposal gets an allowance E, and is accepted if
D(u) ≤ E. Bounds on D settle most proposals, and the owners evaluate it for the rest.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcfusion_core import costs
from mcfusion_core.costs import Work
from mcfusion_core.envelopes.hat import Hat
from mcfusion_core.envelopes.level_hat import KNOTS, LevelHat, fit_level_hat
from mcfusion_core.envelopes.newton import bounded_near_mode, frame_error
from mcfusion_core.envelopes.squeeze import Bounds, Squeeze, packed, packed_cubic
from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.glm.bounds.capabilities import ConvexLoss, SinglesOutRows
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.model.problem import Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.model.subposterior import has
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.bound_check import check_bounds
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

# The ladder of radii, as powers of two times √d: fine where the envelope may end, coarse beyond.
_OCTAVES: Vector = np.concatenate([np.arange(-4, 20) / 4, np.arange(5, 13)])
_TYPICAL_RADIUS = int(_OCTAVES.searchsorted(0.75))
# Past this, the d³ terms of the cubic cost more to send and evaluate than they save.
_MAX_CUBIC_DIMENSION = 64
# Proposals times parameters that are formed at once: few enough to stay in cache.
_VALUES_AT_ONCE = 2**16
# What a high-leverage row costs by itself, and what finding them costs, in rows of a pass.
_SINGLE_ROW_COST, _SEARCH_PASSES = 3.0, 200
# Below this acceptance rate a factor's levels get tables.
_POOR_RATE = 0.05
# The squared distance from the mode that is near enough: at most, and for a million draws or more.
_LOOSE, _TIGHT = 0.1, 1e-3
# No round is spent on a better frame to save less than this share of the time, or these seconds.
_TOLERABLE_LOSS, _TOLERABLE_SECONDS = 0.3, 0.5


class Envelope:
    """For a product of likelihoods with a `ConvexLoss` and a concave quadratic."""

    def __init__(
        self,
        product: Product,
        executor: Executor,
        rows: int,
        start: Vector | None = None,
        draws: int | None = None,
    ) -> None:
        """If the number of `draws` is known, it decides how much planning they repay."""
        d, owners = product.space.dimension, product.remote_factors
        self.product, self.rows = product, rows
        self.radii: Vector = math.sqrt(d) * 2.0**_OCTAVES
        # A cubic term pays only if it is cheaper to evaluate than the rows are.
        with_cubic = d <= _MAX_CUBIC_DIMENSION and rows > d**2
        # A row widens the squeeze by about ℓ″‖z‖⁴ d / 12, which sends that share to a whole pass.
        cutoff = 12 * _SINGLE_ROW_COST / (d * max(rows, 1))
        tolerable = 2 * _SEARCH_PASSES / draws if draws and with_cubic else math.inf

        def expand_and_bound(frame: Frame) -> tuple[Expansion, list[CurvatureShare]]:
            request = BoundCurvature(
                product.space.names, frame, self.radii, with_cubic, cutoff, tolerable / len(owners)
            )
            return executor.together(
                lambda: product.expand(executor, frame.origin),
                lambda: executor.ask(owners, request),
            )

        tolerance = min(_LOOSE, _TIGHT * max(1, 1e6 / (draws or math.inf)))
        self.levels = 0
        """How many have tables."""
        self.high_leverage: dict[int, Indices] = {}
        """By owner, the rows that are evaluated before a whole pass is made."""
        fitted = False
        for found in bounded_near_mode(product, executor, start, tolerance, expand_and_bound):
            self.frame, self._mode, shares = found
            if fitted := self._fit(shares, tolerable):
                # The poorer an envelope is, the more it loses by an error in its frame.
                loss = frame_error(self.frame, self._mode) * (1 - math.log(self.rate))
                seconds = costs.seconds((draws or 0) * self.nanoseconds)
                if (
                    loss < _TOLERABLE_LOSS
                    or loss * seconds < _TOLERABLE_SECONDS + self.planning_seconds
                ):
                    break
        if not fitted:
            raise Unsuitable("is too flat in some direction for an envelope")

    def _fit(self, shares: list[CurvatureShare], tolerable: float) -> bool:
        """The hat and the squeeze in the present frame, unless the hat would have no tail."""
        product, d = self.product, len(self.frame.origin)
        basis, mode = self.frame.basis, self._mode.local
        self.height, self.gradient = mode.value, mode.gradient @ basis
        prior = -basis.T @ product.closed_form.expand(self.frame.origin).hessian @ basis
        if np.linalg.eigvalsh(prior)[0] < -1e-9:
            raise Unsuitable("has a prior that is not log-concave")
        total = shares[0].curvature.plus(one.curvature for one in shares[1:])
        least = total.least + prior / 2
        self.pass_nanoseconds = total.nanoseconds + 150 + d * (20 + 3 * len(shares))
        hat = Hat.lightest(self.radii, least, self.gradient)
        if hat.decay <= 0:
            return False
        self.hat: Hat | LevelHat = hat
        polynomial = packed(-basis.T @ mode.hessian @ basis / 2), packed_cubic(total.cubic)
        forms = packed(least), packed(total.remainder), np.empty((0, 0))
        self.squeeze = Squeeze(self.radii, self.gradient, *polynomial, *forms)
        self.high_leverage = {}
        self._predict_cost()
        if self.passes > tolerable:
            self._single_out_rows(shares)
        return True

    @property
    def log_mass(self) -> float:
        """With that of every try, including those that a `LevelHat` does not count as proposals."""
        return self.height + self.frame.log_volume + self.hat.log_mass - math.log(self.hat.kept)

    @property
    def planning_seconds(self) -> float:
        passes = 100 + 4 * len(self.gradient)
        work = Work(rounds=50, products=2 * self.rows * len(self.squeeze.cubic))
        return work.seconds + costs.seconds(passes * self.pass_nanoseconds)

    def tabulate_levels(self, executor: Executor, draws: int) -> None:
        """Try a `LevelHat`, if so many proposals are lost that it may repay its cost."""
        cost = Work(rows=12 * self.rows * KNOTS).nanoseconds
        if self.rate < _POOR_RATE and draws * self.nanoseconds > 3 * cost:
            with suppress(Unsuitable, Improper):
                hat = fit_level_hat(self.product, executor, self.frame, self._mode.local)
                if hat.log_mass < self.hat.log_mass - math.log(2):
                    self.hat, self.levels = hat, hat.levels
                    self._predict_cost()
            if self.levels and self.passes > 0.9 / self.rate:
                # The squeeze would settle almost nothing.
                self.squeeze = self.squeeze._replace(radii=np.empty(0), cubic=np.empty(0))

    def _single_out_rows(self, shares: list[CurvatureShare]) -> None:
        if 0 < 2 * _SINGLE_ROW_COST * sum(len(one.rows) for one in shares) < self.rows:
            pairs = zip(self.product.remote_factors, shares, strict=True)
            self.high_leverage = {owner: one.rows for owner, one in pairs if len(one.rows)}
            rest = [one.rest if len(one.rows) else one.curvature.remainder for one in shares]
            self.squeeze = self.squeeze._replace(rest=packed(np.sum(rest, axis=0)))
            self._predict_cost()

    @property
    def _log_target(self) -> float:
        """Roughly the mass that lies under the hat."""
        if isinstance(self.hat, LevelHat):
            return self.hat.log_target
        return self._mode.log_laplace - self.height - self.frame.log_volume

    def _predict_cost(self) -> None:
        """By Laplace's approximation and a Gaussian pilot, which decide nothing else."""
        d, mode = len(self.gradient), self._mode
        self.rate = math.exp(max(-700, min(0, self._log_target - self.hat.log_mass)))
        normal = Stream(0).generator().standard_normal((500, d))
        bounds = self.squeeze.at(self.frame.to_u(mode.frame.to_z(normal) + mode.step))
        half = ((normal**2).sum(1) - mode.decrement) / 2

        def unsettled(one: Bounds) -> float:
            # Without the high-leverage rows, the bounds may cross.
            lower, upper = one.lower, np.maximum(one.lower, one.upper)
            gap = np.mean(np.exp(half - lower) - np.exp(half - upper))
            return min(float(gap), 1 / self.rate)

        self.passes = unsettled(
            bounds._replace(remainder=np.minimum(bounds.remainder, bounds.rest))
        )
        share = _SINGLE_ROW_COST * sum(map(len, self.high_leverage.values())) / max(self.rows, 1)
        at_owners = (self.passes + share * unsettled(bounds)) * self.pass_nanoseconds
        survivors = min(float(np.exp(half - bounds.least).mean()), 1 / self.rate)
        proposal = Work(values=7 + 1.2 * d + 3 * self.levels, products=5 * d * d)
        cubic = Work(products=2.5 * len(self.squeeze.cubic))
        self.nanoseconds = (proposal * (1 / self.rate) + cubic * survivors).nanoseconds + at_owners
        """For each accepted draw."""

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator, step = stream.generator(), max(1, _VALUES_AT_ONCE // len(self.gradient))
        pieces, tries, made, passed = [], 0, 0, 0
        for done in range(0, proposals, step):
            u, depth, count = self.hat.draw(wanted := min(step, proposals - done), generator)
            tries, made = tries + math.ceil(wanted / self.hat.kept), made + count
            allowance = depth + generator.standard_exponential(len(u))
            bounds = self.squeeze.at(u, allowance)
            passed += int(np.count_nonzero(bounds.least <= allowance))
            kept = np.flatnonzero(bounds.lower <= allowance)
            pieces.append([x.take(kept, axis=0) for x in (u, depth, allowance, *bounds)])
        u, depth, allowance, *columns = map(np.concatenate, zip(*pieces, strict=True))
        bounds = self.narrowed(executor, u, Bounds(*columns), allowance)
        lower, upper = bounds.lower, bounds.upper
        accepted = upper <= allowance
        undecided = ~accepted & (lower <= allowance)
        costly = undecided.copy()
        # One proposal goes to the owners in any case, as a check on the bounds.
        costly[:1] = True
        if costly.any():
            drop = self.height - self.product.log_density(executor, self.frame.to_z(u[costly]))
            self._check(u[costly], drop, np.maximum(lower, depth)[costly], upper[costly])
            accepted[undecided] = drop[undecided[costly]] <= allowance[undecided]
        counts = {
            "proposals": made,
            "rho_accepted": passed,
            "accepted": int(accepted.sum()),
            "data_passes": int(costly.sum()),
            "_tries": tries,
        }
        return Batch(self.frame.to_z(u.compress(accepted, axis=0)), counts)

    def narrowed(self, executor: Executor, u: Matrix, bounds: Bounds, allowance: Vector) -> Bounds:
        """With the high-leverage rows evaluated, where that may settle a proposal."""
        if not self.high_leverage:
            return bounds
        chosen = np.flatnonzero((bounds.upper > allowance) & (bounds.rest < bounds.remainder))
        taylor, remainder = bounds.taylor.copy(), bounds.remainder.copy()
        names, points = self.product.space.names, u.take(chosen, axis=0)
        questions = [
            (owner, EvaluateHighLeverage(names, self.frame, rows, points))
            for owner, rows in self.high_leverage.items()
        ]
        taylor[chosen] += sum(executor.exchange(questions if len(chosen) else []))
        self._check(
            points, taylor[chosen], (bounds.taylor - remainder)[chosen], bounds.upper[chosen]
        )
        remainder[chosen] = bounds.rest[chosen]
        return bounds._replace(taylor=taylor, remainder=remainder)

    def _check(self, u: Matrix, drop: Vector, lower: Vector, upper: Vector) -> None:
        show, z = self.product.space.show, self.frame.to_z
        check_bounds(-drop, -upper, -lower, lambda k: show(z(u[[k]])), self.height)


class CurvatureShare(NamedTuple):
    curvature: Curvature
    rows: Indices
    """Those of high leverage, if any were sought."""
    rest: Cube
    """The curvature's `remainder` without them."""


@dataclass(frozen=True)
class BoundCurvature(DensityRequest[ConvexLoss, CurvatureShare]):
    """Weighted second moments of its design at each of some radii, and third moments. If they give
    loose bounds, the positions of its high-leverage rows and the second moments of the others."""

    frame: Frame
    radii: Vector
    with_cubic: bool
    cutoff: float
    """Of a row's leverage."""
    tolerable: float
    """The passes for each draw that its bounds may cost before such rows are sought."""

    def answer(self, owner: ConvexLoss) -> CurvatureShare:
        frame = self.frame.rows(self.columns(owner))
        curvature = owner.curvature(frame, self.radii, self.with_cubic)
        passes = 2 * np.trace(curvature.remainder[_TYPICAL_RADIUS])
        if passes > self.tolerable and has(owner, SinglesOutRows):
            return CurvatureShare(curvature, *owner.high_leverage(frame, self.radii, self.cutoff))
        return CurvatureShare(curvature, np.empty(0, int), np.empty((0, 0, 0)))


@dataclass(frozen=True)
class EvaluateHighLeverage(DensityRequest[SinglesOutRows, Vector]):
    """The summed loss of its high-leverage rows at each point. There may be only one such row."""

    frame: Frame
    rows: Indices
    u: Matrix

    def answer(self, owner: SinglesOutRows) -> Vector:
        return owner.taylor_remainder(self.frame.rows(self.columns(owner)), self.rows, self.u)
