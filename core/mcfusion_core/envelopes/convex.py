"""Exact draws from a regression with a convex loss by rejection, at any C.

With u whitened at the mode, D(u) is the drop in log density. The envelope is Gaussian in shells
and, by convexity, exponential beyond them. A proposal gets an allowance E, and is accepted if
D(u) ≤ E. Bounds on D settle most proposals, and the owners evaluate it for the rest.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mcfusion_core.envelopes.hat import Hat
from mcfusion_core.envelopes.level_hat import KNOTS, LevelHat, fit_level_hat
from mcfusion_core.envelopes.newton import newton_mode
from mcfusion_core.envelopes.squeeze import Bounds, Squeeze, packed, packed_cubic
from mcfusion_core.errors import BoundViolated, Improper, Unsuitable
from mcfusion_core.glm.bounds.capabilities import ConvexLoss, SinglesOutRows
from mcfusion_core.glm.bounds.curvature import Curvature
from mcfusion_core.model.problem import Product
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Cube, Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream

# The ladder of radii, as powers of two times √d: fine where the envelope may end, coarse beyond.
_OCTAVES: Vector = np.concatenate([np.arange(-4, 20) / 4, np.arange(5, 13)])
# Past this, the d³ terms of the cubic cost more to send and evaluate than they save.
_MAX_CUBIC_DIMENSION = 64
# Proposals times parameters that are formed at once: few enough to stay in cache.
_VALUES_AT_ONCE = 2**16
# What a high-leverage row costs by itself, and what finding them costs, in rows of a pass.
_SINGLE_ROW_COST, _SEARCH_PASSES = 3.0, 200
# Below this acceptance rate a factor's levels get tables, at this cost for each row and knot.
_POOR_RATE, _KNOT_NANOSECONDS = 0.05, 60.0
# What one proposal costs for each level that has a table.
_LEVEL_NANOSECONDS = 30.0
# What planning takes besides its passes over the rows.
_PLANNING_SECONDS = 0.02


class Envelope:
    """For a product of likelihoods with a `ConvexLoss` and a concave quadratic."""

    def __init__(
        self, product: Product, executor: Executor, rows: int, start: Vector | None = None
    ) -> None:
        d = product.space.dimension
        self.product, self.rows = product, rows
        self.frame, mode = newton_mode(product, executor, start)
        self._mode = mode
        basis = self.frame.basis
        self.height, self.gradient = mode.value, mode.gradient @ basis
        prior = -basis.T @ product.closed_form.expand(self.frame.origin).hessian @ basis
        if np.linalg.eigvalsh(prior)[0] < -1e-9:
            raise Unsuitable("has a prior that is not log-concave")
        self.radii: Vector = math.sqrt(d) * 2.0**_OCTAVES
        # A cubic term pays only if it is cheaper to evaluate than the rows are.
        with_cubic = d <= _MAX_CUBIC_DIMENSION and rows > d**2
        request = BoundCurvature(product.space.names, self.frame, self.radii, with_cubic)
        shares = executor.ask(product.remote_factors, request)
        total = shares[0].plus(shares[1:])
        least = total.least + prior / 2
        self.pass_nanoseconds = total.nanoseconds + 150 + d * (20 + 3 * len(shares))
        hat = Hat.lightest(self.radii, least, float(np.linalg.norm(self.gradient)))
        if hat.decay <= 0:
            raise Unsuitable("is too flat in some direction for an envelope")
        self.hat: Hat | LevelHat = hat
        polynomial = packed(-basis.T @ mode.hessian @ basis / 2), packed_cubic(total.cubic)
        forms = packed(least), packed(total.remainder), np.empty((0, 0))
        self.squeeze = Squeeze(self.radii, self.gradient, *polynomial, *forms)
        self.levels = 0
        """How many have tables."""
        self.high_leverage: dict[int, Indices] = {}
        """By owner, the rows that are evaluated before a whole pass is made."""
        self._predict_cost()

    @property
    def planning_seconds(self) -> float:
        passes = 100 + 4 * len(self.gradient)
        moments = self.rows * len(self.squeeze.cubic) / 10
        return _PLANNING_SECONDS + (passes * self.pass_nanoseconds + moments) * 1e-9

    def tabulate_levels(self, executor: Executor, draws: int) -> None:
        """Try a `LevelHat`, if so many proposals are lost that it may repay its cost."""
        cost = self.rows * KNOTS * _KNOT_NANOSECONDS
        if self.rate < _POOR_RATE and draws * self.nanoseconds > 3 * cost:
            with suppress(Unsuitable, Improper):
                hat = fit_level_hat(self.product, executor, self.frame, self._mode)
                if hat.log_mass < self.hat.log_mass - math.log(2):
                    self.hat, self.levels = hat, hat.levels
                    self._predict_cost()
            if self.levels and self.passes > 0.9 / self.rate:
                # The squeeze would settle almost nothing.
                self.squeeze = self.squeeze._replace(radii=np.empty(0), cubic=np.empty(0))

    def single_out_rows(self, executor: Executor, draws: int) -> None:
        """Find the high-leverage rows, if the passes that they may save repay that."""
        if not len(self.squeeze.cubic) or draws * self.passes < 2 * _SEARCH_PASSES:
            return
        # A row widens the squeeze by about ℓ″‖z‖⁴ d / 12, which sends that share to a whole pass.
        cutoff = 12 * _SINGLE_ROW_COST / (len(self.gradient) * self.rows)
        owners, names = self.product.remote_factors, self.product.space.names
        found = executor.ask(owners, FindHighLeverage(names, self.frame, self.radii, cutoff))
        rows, remainders = zip(*found, strict=True)
        if 0 < 2 * _SINGLE_ROW_COST * sum(map(len, rows)) < self.rows:
            self.high_leverage = {x: own for x, own in zip(owners, rows, strict=True) if len(own)}
            self.squeeze = self.squeeze._replace(rest=packed(np.sum(remainders, axis=0)))
            self._predict_cost()

    def _predict_cost(self) -> None:
        """By Laplace's approximation and a Gaussian pilot, which decide nothing else."""
        d = len(self.gradient)
        self.rate = math.exp(max(-700, min(0, self.hat.log_target - self.hat.log_mass)))
        u = Stream(0).generator().standard_normal((500, d))
        bounds, half = self.squeeze.at(u), (u**2).sum(1) / 2

        def unsettled(one: Bounds) -> float:
            gap = np.mean(np.exp(half - one.lower) - np.exp(half - one.upper))
            return min(float(gap), 1 / self.rate)

        self.passes = unsettled(
            bounds._replace(remainder=np.minimum(bounds.remainder, bounds.rest))
        )
        share = _SINGLE_ROW_COST * sum(map(len, self.high_leverage.values())) / max(self.rows, 1)
        at_owners = (self.passes + share * unsettled(bounds)) * self.pass_nanoseconds
        survivors = min(float(np.exp(half - bounds.least).mean()), 1 / self.rate)
        proposal = 70 + 12 * d + d * d / 4 + _LEVEL_NANOSECONDS * self.levels
        self.nanoseconds = (
            proposal / self.rate + survivors * len(self.squeeze.cubic) / 8 + at_owners
        )
        """For each accepted draw."""

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator, step = stream.generator(), max(1, _VALUES_AT_ONCE // len(self.gradient))
        pieces, made, passed = [], 0, 0
        for done in range(0, proposals, step):
            u, depth = self.hat.draw(asked := min(step, proposals - done), generator)
            made += max(asked, len(u))  # A level hat may give more than it was asked for.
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
        }
        return Batch(self.frame.to_z(u.compress(accepted, axis=0)), counts)

    def narrowed(self, executor: Executor, u: Matrix, bounds: Bounds, allowance: Vector) -> Bounds:
        """With the high-leverage rows evaluated, where that may settle a proposal."""
        if not self.high_leverage:
            return bounds
        own = np.flatnonzero((bounds.upper > allowance) & (bounds.rest < bounds.remainder))
        taylor, remainder = bounds.taylor.copy(), bounds.remainder.copy()
        names = self.product.space.names
        questions = [
            (owner, EvaluateHighLeverage(names, self.frame, rows, u[own]))
            for owner, rows in self.high_leverage.items()
        ]
        taylor[own] += sum(executor.exchange(questions if len(own) else []))
        self._check(u[own], taylor[own], (bounds.taylor - remainder)[own], bounds.upper[own])
        remainder[own] = bounds.rest[own]
        return bounds._replace(taylor=taylor, remainder=remainder)

    def _check(self, u: Matrix, drop: Vector, lower: Vector, upper: Vector) -> None:
        slack = 1e-7 * (1 + np.minimum(np.abs(drop), 1e300)) + 1e-13 * abs(self.height)
        if (outside := ~((lower - slack <= drop) & (drop <= upper + slack))).any():
            first = outside.argmax()
            where = self.product.space.show(self.frame.to_z(u[[first]]))
            raise BoundViolated(
                f"the log density falls by {drop[first]:.8g} at {where}, outside its certified "
                f"range [{lower[first]:.8g}, {upper[first]:.8g}]; rescale or centre the "
                "predictors, and please report it"
            )


@dataclass(frozen=True)
class BoundCurvature(DensityRequest[ConvexLoss, Curvature]):
    """Weighted second moments of its design at each of some radii, and third moments."""

    frame: Frame
    radii: Vector
    with_cubic: bool

    def answer(self, owner: ConvexLoss) -> Curvature:
        return owner.curvature(self.frame.rows(self.columns(owner)), self.radii, self.with_cubic)


@dataclass(frozen=True)
class FindHighLeverage(DensityRequest[SinglesOutRows, tuple[Indices, Cube]]):
    """The positions of its high-leverage rows, and second moments of the others."""

    frame: Frame
    radii: Vector
    cutoff: float

    def answer(self, owner: SinglesOutRows) -> tuple[Indices, Cube]:
        return owner.high_leverage(self.frame.rows(self.columns(owner)), self.radii, self.cutoff)


@dataclass(frozen=True)
class EvaluateHighLeverage(DensityRequest[SinglesOutRows, Vector]):
    """The summed loss of its high-leverage rows at each point. There may be only one such row."""

    frame: Frame
    rows: Indices
    u: Matrix

    def answer(self, owner: SinglesOutRows) -> Vector:
        return owner.taylor_remainder(self.frame.rows(self.columns(owner)), self.rows, self.u)
