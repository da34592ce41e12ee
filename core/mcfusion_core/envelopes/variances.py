"""Exact draws from a normal linear model, with no pass over its rows.

The sds are drawn by rejection under a bound that is constant on each of some boxes, and β is then
normal. On a box, the convex term plus a tangent plane of the concave one is a convex function above
the log density, so its greatest value is at a corner.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.costs import Work
from mcfusion_core.envelopes.priors import ConjugatePrior
from mcfusion_core.envelopes.variance_components import Terms, VarianceComponents
from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.glm.bounds.normal_blocks import NormalSums
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.bound_check import check_bounds
from mcfusion_core.numerics.optimiser import Objective, ascend
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import shown

MOST_SDS = 4
"""The boxes needed grow exponentially with their number."""
# The range of an sd ends where its density has fallen this far along its axis, in logs.
_FALL = 30.0
# And it spans at least this factor each way from the mode, unless a prior ends it first.
_LEAST_RANGE = 1e3
# Below this share of its mode, rounding error in the sums of squares could break the bounds.
_LEAST_SD = 1e-4
# The search starts again from any box that is this much higher than the mode, in logs.
_HIGHER_PEAK = 3.0
# Boxes are split until this share of the proposals is accepted, or that stops paying.
_WANTED_RATE = 0.8
_MOST_BOXES = 200_000


def _split_cost(sds: int) -> int:
    """Of halving a box, in proposals."""
    return 2 * ((1 << sds) + 2 * sds + 1)


@dataclass
class _LogSds(Objective):
    """The density of the log sds, within so far of a start that its terms can be computed."""

    of_sds: Callable[[Matrix], Vector]
    start: Vector

    def log_density(self, z: Matrix) -> Vector:
        logs = z.clip(self.start - 12, self.start + 12)
        values = self.of_sds(np.exp(logs).reshape(-1, z.shape[-1])).reshape(z.shape[:-1])
        return np.where(np.isnan(values), -np.inf, values + (logs - (z - logs) ** 2).sum(-1))

    def mode(self) -> Vector:
        """As sds. It only guides the search, so it may be rough."""
        for here in ascend(self, Frame(self.start, np.eye(len(self.start)) / 4), 100):
            if here.decrement < 1e-3:
                break
        sds: Vector = np.exp(here.frame.origin.clip(self.start - 12, self.start + 12))
        return sds


class VarianceEnvelope:
    def __init__(
        self,
        problem: Problem,
        prior: ConjugatePrior,
        sums: Sequence[NormalSums],
        sampled: Sequence[SampledFactor],
    ) -> None:
        if len(prior.scales) > MOST_SDS:
            raise Unsuitable(f"has {len(prior.scales)} sds, and its envelope reaches {MOST_SDS}")
        self.space, self.sampled = problem.space, sampled
        effects = {
            label.name: one.factor.sds[one.factor.terms.index(label.term)]
            for one in sampled
            for label in one.labels
        }
        self.model = VarianceComponents(sums, prior.coefficients, list(prior.scales), effects)
        self.scales = np.array(list(prior.scales.values()))
        start = np.minimum(math.sqrt(self.model.typical), self.scales)
        while True:
            self.mode = _LogSds(self.log_density, np.log(start)).mode()
            self.model.recentre(self.mode**2)
            self.range = self._widened(*self._range())
            self._partition(problem.job.draws)
            sds = np.vstack([self.mode, self._middles(self.lower, self.upper)])
            heights = self.log_density(sds) + np.log(sds).sum(1)
            if not heights.max() > heights[0] + _HIGHER_PEAK:
                break
            start = sds[heights.argmax()]

    @property
    def nanoseconds(self) -> float:
        """For each accepted draw."""
        return self.model.nanoseconds / self.rate + 15 * math.pow(len(self.model.basis), 1.5)

    @property
    def planning_seconds(self) -> float:
        points = len(self.lower) * _split_cost(len(self.scales))
        return Work(rounds=100).seconds + costs.seconds(points * self.model.nanoseconds)

    @property
    def assumptions(self) -> list[str]:
        ranges = ", and ".join(
            f"{shown(name)} is between {lower:.2g} and {upper:.2g}"
            for name, lower, upper in zip(self.model.sds, *self.range, strict=True)
        )
        cut = (self.range[0] > 0) & (self.range[0] <= _LEAST_SD * self.mode)
        return [
            f"{ranges}. At the ends that are not 0 the density has fallen to under exp(−{_FALL:g}) "
            "times its peak. Within them the envelope is certified, and every proposal was checked "
            "against it.",
            *(
                f"The lower end of {shown(self.model.sds[j])} is an exception, set by rounding "
                "error: the model can fit almost every row, so the density may not have fallen."
                for j in np.flatnonzero(cut)
            ),
        ]

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch:
        generator, k = stream.generator(), len(self.scales)
        boxes = generator.choice(len(self.log_bounds), proposals, p=self._chances)
        sds = self.upper[boxes] - (self.upper - self.lower)[boxes] * generator.random(
            (proposals, k)
        )
        top = float(self.log_bounds[self._chances.argmax()])
        allowances, pieces = generator.standard_exponential(proposals), []
        for rows in self.model.chunks(proposals):
            terms, bounds = self.model.terms(sds[rows] ** 2), self.log_bounds[boxes[rows]] - top
            values = terms.convex + terms.concave + self._log_prior(sds[rows]) - top
            # Its terms are differences of sums of squares, which lose about two more digits.
            check_bounds(values, -np.inf, bounds, partial(self._show, sds[rows]), 100 * top)
            kept = values - bounds + allowances[rows] > 0
            coefficients = self.model.draw_coefficients(terms.root[kept], generator)
            pieces.append(np.hstack([coefficients, sds[rows][kept]]))
        names, x = self.model.names + self.model.sds, np.concatenate(pieces)
        x = x[:, [names.index(name) for name in self.space.names]]
        for one in self.sampled:
            columns = self.space.columns(one.names)
            x[:, columns] = one.latents(x[:, columns], x[:, self.space.columns(one.factor.sds)])
        counts = {"proposals": proposals, "rho_accepted": proposals, "accepted": len(x)}
        return Batch(self.space.unconstrain(x), counts)

    def log_density(self, sds: Matrix) -> Vector:
        """Of the sds alone: shape (n, sds) to (n,)."""
        parts = (self.model.terms(sds[rows] ** 2) for rows in self.model.chunks(len(sds)))
        return np.concatenate([x.convex + x.concave for x in parts]) + self._log_prior(sds)

    def _show(self, sds: Matrix, row: int) -> str:
        return ", ".join(f"{n} = {x:.4g}" for n, x in zip(self.model.sds, sds[row], strict=True))

    def _log_prior(self, sds: Matrix) -> Vector:
        values: Vector = -((sds / self.scales) ** 2).sum(-1) / 2
        return values

    def _range(self) -> tuple[Vector, Vector]:
        """An sd's lower end is 0 unless the residuals would then have no variance."""
        k, model = len(self.mode), self.model
        ends, steps = np.zeros((2, k)), 2.0 ** np.arange(60)
        for j, side in product(range(k), (0, 1)):
            if not side and model.sds[j] not in model.residual_sds:
                continue
            sds = np.tile(self.mode, (len(steps), 1))
            sds[:, j] *= steps if side else 1 / steps
            heights = [float(self.log_density(sds[:1])[0]) + math.log(sds[0, j])]
            for sd, step in zip(sds[1:], steps[1:], strict=True):
                heights.append(float(self.log_density(sd[None])[0]) + math.log(sd[j]))
                far = step > _LEAST_RANGE or (side and sd[j] > 10 * self.scales[j])
                if far and heights[-1] < max(heights) - _FALL:
                    ends[side, j] = sd[j]
                    break
            else:
                raise Improper(
                    f"cannot be normalised, since it does not fall away in {model.sds[j]}"
                )
        return ends[0], ends[1]

    def _widened(self, lower: Vector, upper: Vector) -> tuple[Vector, Vector]:
        """The range, taking in any peak that lies off the axes through the mode.

        A prior that is too narrow for the groups' spread gives two: one where their sd explains
        it, and one where the residuals' does.
        """
        floor = float(self.log_density(self.mode[None])[0]) - _FALL
        while True:
            # The convex term only falls and the concave one is negative, so the prior sets an end.
            room = float(self.model.terms(lower[None] ** 2).convex[0]) - floor
            reach = np.where(np.isfinite(self.scales), self.scales, 0) * math.sqrt(2 * room)
            upper = np.maximum(upper, reach)
            ends = np.array([self._lower_end(j, lower, upper, floor) for j in range(len(lower))])
            if (ends == lower).all():
                return lower, upper
            lower = ends

    def _lower_end(self, j: int, lower: Vector, upper: Vector, floor: float) -> float:
        """Where the log density falls below `floor` whatever the other sds are.

        It may never do so, if the effects can fit every row. Rounding error then sets the end.
        """
        corners, before = np.array([lower, upper]), math.inf
        sd = lower[j]
        while sd > _LEAST_SD * self.mode[j]:
            corners[:, j] = sd / 2, sd
            terms = self.model.terms(corners**2)
            bound = terms.convex[0] + terms.concave[1]
            if bound < before < floor:
                return float(2 * sd)
            sd, before = sd / 2, bound
        return float(min(lower[j], _LEAST_SD * self.mode[j]))

    def _partition(self, draws: int) -> None:
        lower, upper = (end[None] for end in self.range)
        table = self._bounded(lower, upper)
        cost = _split_cost(lower.shape[1])
        while True:
            log_bounds, log_middles, axes = table.T
            volumes = np.log(upper - lower).sum(1)
            total = np.logaddexp.reduce(log_bounds + volumes)
            self._chances = softmax(log_bounds + volumes)
            gains = self._chances - np.exp(log_middles + volumes - total)
            self.rate: float = max(1 - gains.sum(), 1e-300)
            # While the bounds are very loose, a few boxes hold all of the envelope's mass.
            loose = (log_bounds + volumes > np.logaddexp.reduce(log_middles + volumes)) & (
                log_bounds > log_middles + 1
            )
            chosen = loose | (gains > max(2 * cost * self.rate / draws, gains.max() / 16))
            if self.rate > _WANTED_RATE or not chosen.any() or len(table) > _MOST_BOXES:
                break
            halves = self._split(lower[chosen], upper[chosen], axes[chosen].astype(int))
            lower, upper = (
                np.vstack([old[~chosen], new])
                for old, new in zip((lower, upper), halves, strict=True)
            )
            table = np.vstack([table[~chosen], self._bounded(*halves)])
        self.lower, self.upper, self.log_bounds = lower, upper, log_bounds
        self.log_mass = float(total) + self.model.log_constant

    def _split(self, lower: Matrix, upper: Matrix, axes: Indices) -> tuple[Matrix, Matrix]:
        rows, below, above = np.arange(len(lower)), upper.copy(), lower.copy()
        below[rows, axes] = above[rows, axes] = self._middles(lower, upper)[rows, axes]
        return np.vstack([lower, above]), np.vstack([below, upper])

    @staticmethod
    def _middles(lower: Matrix, upper: Matrix) -> Matrix:
        return np.where(lower > 0, np.sqrt(lower * upper), upper / 2)

    def _bounded(self, lower: Matrix, upper: Matrix) -> Matrix:
        """For each box: its log bound, the log density in its middle, and the axis to split."""
        k, rows = lower.shape[1], []
        sides = np.array(list(product((False, True), repeat=k)))
        for chunk in self.model.chunks(len(lower) * len(sides)):
            some = slice(-(-chunk.start // len(sides)), -(-chunk.stop // len(sides)))
            if not len(middles := self._middles(lower[some], upper[some])):
                continue
            corners = np.where(sides, upper[some, None], lower[some, None])
            middle, outer = (
                self.model.terms(middles**2),
                self.model.terms(corners.reshape(-1, k) ** 2),
            )
            convex, concave = (x.reshape(corners.shape[:2]) for x in outer[:2])
            rise = ((corners**2 - middles[:, None] ** 2) * self.model.slopes(middle)[:, None]).sum(
                2
            )
            # The half-normal's exponent is linear in the variance, so it keeps the sum convex.
            tangent = convex + middle.concave[:, None] + rise + self._log_prior(corners)
            # The convex term and the prior only fall, and the concave term only rises.
            monotone = convex[:, 0] + concave[:, -1] + self._log_prior(corners[:, 0])
            log_middles = middle.convex + middle.concave + self._log_prior(middles)
            changes = self._looseness(lower[some], upper[some], middle)
            rows.append(
                np.column_stack(
                    [np.minimum(tangent.max(1), monotone), log_middles, np.argmax(changes, 1)]
                )
            )
        return np.concatenate(rows)

    def _looseness(self, lower: Matrix, upper: Matrix, middle: Terms) -> Matrix:
        """How far the bound rises from the middle of each box along each axis."""
        k, middles = lower.shape[1], self._middles(lower, upper)[:, None]
        ends = np.array(
            [np.where(np.eye(k, dtype=bool), x[:, None], middles) for x in (lower, upper)]
        )
        convex = self.model.terms(ends.reshape(-1, k) ** 2).convex.reshape(ends.shape[:3])
        rise = (ends**2 - middles**2) @ self.model.slopes(middle)[..., None]
        change = convex - middle.convex[:, None] + rise[..., 0]
        change += self._log_prior(ends) - self._log_prior(middles)
        looseness: Matrix = change.max(0)
        return looseness
