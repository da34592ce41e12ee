"""Leaving a factor out by one Newton step, on the unconstrained scale. It needs no weights.

The error has three parts, all measured: the step that would come next, how skewed the answer is,
and how far its spread is from what the curvature says.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mcfusion_core.analyses.influence.removal import Change, Removal
from mcfusion_core.costs import Work
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.origins import difference, nothing, removed_expansions, removed_log_density
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Evaluate
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import differences
from mcfusion_core.numerics.whitening import Frame

# How far from normal the answer may be: its mean from its mode in sds, and its sd in proportion.
_MOST_SKEW, _MOST_MISFIT = 0.3, 0.15
# A step is not worth checking below this squared length, where its error is taken to be the
# second figure times that.
_SHORT, ASSUMED_BEND = 0.2, 0.25
# A step may bend this many times more than the one that was measured, in another direction.
_SAFETY = 3
# Without a check, an sd may grow by this factor. With one, the check may change it by the second.
_MOST_GROWTH, _MOST_DRIFT = 1.6, 1.2
# Shares of the answer's curvature that the rest keep in some direction. Weights have an infinite
# variance below a half. The second is for answers whose curvature is only a rough guide.
_LEAST_KEPT, _NEARLY_FLAT = 0.25, 0.1
# Draws that carry a change from the unconstrained scale to the user's.
_CARRIERS = 400
# The step of a difference, in the answer's sds.
_STEP = 0.05


def expansion_seconds(problem: Problem, calls: int = 0) -> float:
    """Of expanding every sub-posterior at one point, with this overhead for each."""
    total = Work(calls=calls * len(problem.descriptions))
    for one in problem.descriptions:
        d = len(one.parameters)
        total += one.work * (4 + d if one.can(Differentiable) else 2 + 2 * d * d)
    # What a shard adds is then found from every owner, with and without its rows.
    return total.seconds * (3 if problem.specification.regrouped else 1)


@dataclass(frozen=True)
class _Normal:
    """In coordinates where the whole product's expansion is standard normal about its mode."""

    mode: Vector
    covariance: Matrix
    growth: Vector
    """Of each parameter's sd."""

    @cached_property
    def reach(self) -> float:
        """How far it is from the whole product, as a squared length."""
        return float(self.mode @ self.mode + np.abs(np.diag(self.covariance) - 1).max())

    def is_like(self, other: _Normal) -> bool:
        return bool(np.abs(np.log(self.growth / other.growth)).max() < math.log(_MOST_DRIFT))


class NormalApproximation:
    def __init__(self, removal: Removal) -> None:
        """Raises `LinAlgError` unless the product is concave at the answer's centre."""
        self.removal, fit = removal, removal.fit
        self.centre = fit.problem.space.unconstrain(fit.centre[None])[0]
        self.factors = self._factors(fit.centre, fit.expansions, removal.originals)
        self._whole = self._total(self.centre, self.factors)
        self._steps: dict[int, _Normal] = {}
        scale = np.sqrt(np.abs(np.diag(self._whole.hessian)))
        root = np.linalg.cholesky(-self._whole.hessian / np.outer(scale, scale))
        self._basis = np.linalg.inv(root).T / scale[:, None]
        self._inverse = root.T * scale
        self._mode = self.centre + self._basis @ (self._whole.gradient @ self._basis)
        self._sds = np.linalg.norm(self._basis, axis=1)
        z = self.removal.z
        self._noise = 1 / math.sqrt(len(z) * self.removal.efficiency)
        self._skew = np.abs(z.mean(0) - self._mode) / self._sds
        self._misfit = np.maximum(np.abs(z.std(0) / self._sds - 1) - 1.5 * self._noise, 0)
        self._nearly_normal = self._skew.max() < _MOST_SKEW and self._misfit.max() < _MOST_MISFIT
        self._middle = z[:_CARRIERS].mean(0)
        self._deviations = np.asfortranarray(z[:_CARRIERS] - self._middle)
        self._before = self._summary(z[:_CARRIERS])

    def first_steps(self, indices: list[int], bend: float) -> dict[int, Change]:
        for index in indices:
            if step := self._step(index, self.centre, self._whole, self.factors):
                self._steps[index] = step
        return {i: self._unchecked(step, bend) for i, step in self._steps.items()}

    def longest(self, count: int) -> list[int]:
        """Of the first steps that are worth checking."""
        long = (index for index, step in self._steps.items() if step.reach > _SHORT)
        return sorted(long, key=lambda index: -self._steps[index].reach)[:count]

    def checked(self, indices: list[int]) -> dict[int, Change]:
        """These steps are corrected, in one round. How they bend gives the errors of the others."""
        checks = self.removal.problem.executor.together(*(partial(self._check, i) for i in indices))
        changes = {index: change for index, (change, _) in zip(indices, checks, strict=True)}
        bend = min(_SAFETY * max(bend for _, bend in checks), 1.0)
        return {i: changes.get(i) or self._unchecked(step, bend) for i, step in self._steps.items()}

    def moments(self, index: int) -> tuple[Vector, Matrix] | None:
        """The mean and covariance of the rest, by the first step, on the unconstrained scale."""
        if (step := self._steps.get(index)) is None:
            return None
        mean = self.removal.z.mean(0) + self._basis @ step.mode
        return mean, self._basis @ step.covariance @ self._basis.T

    def _unchecked(self, step: _Normal, bend: float) -> Change:
        skew = np.maximum(self._skew - 2 * self._noise, 0)
        error = bend * step.reach + skew * (self._basis @ step.mode / self._sds) ** 2
        return self._change(step, error, step.growth.max() < _MOST_GROWTH)

    def _check(self, index: int) -> tuple[Change, float]:
        """By a second step from where the first ends. Also returns how much the first one bent."""
        step = self._steps[index]
        starts = [step.mode]
        # Where the rest are much wider than the answer, its shape says little about theirs.
        if step.growth.max() >= _MOST_GROWTH:
            variances, directions = np.linalg.eigh(step.covariance)
            starts.append(step.mode + directions[:, -1] * math.sqrt(variances[-1]))
        calls = (partial(self._step_from, index, start) for start in starts)
        second, *further = self.removal.problem.executor.together(*calls)
        if second is None:
            return self._change(step, np.zeros_like(step.mode), trusted=False), math.inf
        correction = second.mode - step.mode
        bend = float(np.linalg.norm(correction)) / step.reach
        # Newton's method squares its error, so what remains is far less than the correction.
        error = np.abs(self._basis @ correction) / self._sds / 4
        error += _SAFETY * bend * (correction @ correction)
        trusted = all(other and second.is_like(other) for other in (step, *further))
        return self._change(second, error, trusted), bend

    def too_wide_for_weights(self, index: int) -> bool:
        """The rest reach far beyond the draws, which the weights' own checks can miss."""
        hessian = self._rest(index, self.centre, self._whole, self.factors)[1]
        kept = np.linalg.eigvalsh(-self._basis.T @ hessian @ self._basis)
        flat = np.abs(kept).min() < _NEARLY_FLAT
        return bool(flat or (self._nearly_normal and kept.min() < _LEAST_KEPT))

    def _step_from(self, index: int, start: Vector) -> _Normal | None:
        """It expands every sub-posterior again, which reads all their rows."""
        point = self._mode + self._basis @ start
        x = self.removal.problem.space.constrain(point[None])[0]
        factors = self._factors(x, partial(self.removal.fit.expand, point=x), [index])
        return self._step(index, point, self._total(point, factors), factors)

    def _factors(
        self, x: Vector, derivatives: Callable[[list[int]], dict[int, Expansion]], wanted: list[int]
    ) -> list[Expansion]:
        """They sum to the product's. Each of those that are `wanted` is what that shard adds."""
        problem = self.removal.problem
        if not problem.specification.regrouped:
            return self._expand(x, derivatives)

        def share(index: int) -> Expansion:
            if index not in wanted:
                return nothing(len(x))
            if problem.descriptions[index].can(Differentiable):
                return removed_expansions(problem, [index], x)[0]
            return _by_differences(self.removal, index, x, of_share=True)

        calls = [partial(share, index) for index in range(len(problem.descriptions))]
        owners, shares = problem.executor.together(
            partial(self._expand, x, derivatives), lambda: problem.executor.together(*calls)
        )
        return [*shares, difference(Expansion.sum(owners), Expansion.sum(shares))]

    def _expand(
        self, x: Vector, derivatives: Callable[[list[int]], dict[int, Expansion]]
    ) -> list[Expansion]:
        """Each sub-posterior at x, on the user's scale: by its own derivatives, or differences."""
        problem, originals = self.removal.problem, sorted(set(self.removal.originals))
        rough = [i for i in originals if not problem.descriptions[i].can(Differentiable)]

        def differenced() -> dict[int, Expansion]:
            calls = (partial(_by_differences, self.removal, index, x) for index in rough)
            return dict(zip(rough, problem.executor.together(*calls), strict=True))

        known, found = problem.executor.together(partial(derivatives, originals), differenced)
        return [known.get(index) or found[index] for index in self.removal.originals]

    def _step(
        self, index: int, point: Vector, whole: Expansion, factors: Sequence[Expansion]
    ) -> _Normal | None:
        """From `point` to the mode of the rest. None unless the rest are concave there."""
        gradient, hessian = self._rest(index, point, whole, factors)
        try:
            root = np.linalg.inv(np.linalg.cholesky(-self._basis.T @ hessian @ self._basis))
        except np.linalg.LinAlgError:
            return None
        start, covariance = self._inverse @ (point - self._mode), root.T @ root
        growth = np.sqrt(np.square(self._basis @ root.T).sum(1)) / self._sds
        step = _Normal(start + covariance @ (gradient @ self._basis), covariance, growth)
        return step if math.isfinite(step.reach) else None

    def _rest(
        self, index: int, point: Vector, whole: Expansion, factors: Sequence[Expansion]
    ) -> tuple[Vector, Matrix]:
        """The gradient and Hessian of the product without this factor."""
        factor = self._unconstrained(point, [factors[index]])
        gradient, hessian = whole.gradient - factor.gradient, whole.hessian - factor.hessian
        if copy := self.removal.prior_copy(index):
            prior = copy.expand(point)
            gradient, hessian = gradient + prior.gradient, hessian + prior.hessian
        return gradient, hessian

    def _change(self, step: _Normal, error: Vector, trusted: bool) -> Change:
        """`error` is that of the step, in each parameter's sds."""
        shift, growth, reported = self._basis @ step.mode, step.growth, self.removal.reported
        # The gap between mean and mode grows with the variance, and so does a shift.
        error = error + 3 * (self._skew + self._noise) * np.abs(growth**2 - 1)
        error += 2 * self._misfit * np.abs(shift) / self._sds
        moved, ratio = shift[reported], growth[reported]
        if self.removal.problem.space.bounded:
            mean, sd = self._summary(self._middle + shift + growth * self._deviations)
            moved, ratio = mean - self._before[0], sd / self._before[1]
        return Change(
            "normal approximation",
            moved / self.removal.sds,
            (error / growth)[reported] * ratio,
            ratio,
            bool(trusted and self._nearly_normal),
        )

    def _summary(self, z: Matrix) -> tuple[Vector, Vector]:
        x = self.removal.problem.space.constrain(z)[:, self.removal.reported]
        return x.mean(0), x.std(0)

    def _total(self, point: Vector, factors: Sequence[Expansion]) -> Expansion:
        common = self.removal.problem.common.expand(point)
        return Expansion.sum([common, self._unconstrained(point, factors)])

    def _unconstrained(self, point: Vector, factors: Sequence[Expansion]) -> Expansion:
        """The sum of these factors, as a function of the unconstrained parameters."""
        space, total = self.removal.problem.space, Expansion.sum(factors)
        return space.pull_back(total, point) if space.bounded else total


def _by_differences(removal: Removal, index: int, x: Vector, of_share: bool = False) -> Expansion:
    space, executor = removal.problem.space, removal.problem.executor
    lower, upper = np.transpose(space.bounds)
    steps = _STEP * np.minimum(removal.x.std(0), np.minimum(x - lower, upper - x))

    def log_density(points: Matrix) -> Vector:
        if of_share:
            return removed_log_density(removal.problem, [index], points)[0]
        return executor.ask([index], Evaluate(space.names, points, allow_nan=True))[0]

    value, gradient, hessian = differences(log_density, Frame(x, np.diag(steps)), step=1.0)
    return Expansion(value, gradient / steps, hessian / np.outer(steps, steps))
