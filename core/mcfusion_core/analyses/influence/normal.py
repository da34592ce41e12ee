"""Leaving a factor out by one Newton step, on the unconstrained scale. It needs no weights.

The error has three parts, all measured: the step that would come next, how skewed the answer is,
and how far its spread is from what the curvature says.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.analyses.influence.expanding import expand_each
from mcfusion_core.analyses.influence.removal import Change, Removal
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion

# How far from normal the answer may be: its mean from its mode in sds, and its sd in proportion.
_MOST_SKEW, _MOST_MISFIT = 0.3, 0.15
# A step is not worth checking below this squared length, where its error is taken to be the
# second figure times that.
_SHORT, _ASSUMED_BEND = 0.2, 0.25
# A step may bend this many times more than the one that was measured, in another direction.
_SAFETY = 3
# Without a check, an sd may grow by this factor. With one, the check may change it by the second.
_MOST_GROWTH, _MOST_DRIFT = 1.6, 1.2
# Shares of the answer's curvature that the rest keep in some direction. Weights have an infinite
# variance below a half. The second is for answers whose curvature is only a rough guide.
_LEAST_KEPT, _NEARLY_FLAT = 0.25, 0.1
# Draws that carry a change from the unconstrained scale to the user's.
_CARRIERS = 400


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


@dataclass
class NormalApproximation:
    removal: Removal
    centre: Vector
    """On the unconstrained scale."""
    factors: Sequence[Expansion]
    """Of each sub-posterior there, on the user's scale."""

    def __post_init__(self) -> None:
        """Raises `LinAlgError` unless the product is concave at the centre."""
        self._whole = self._total(self.centre, self.factors)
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

    def changes(self, indices: list[int], checks: int) -> Iterator[tuple[int, Change]]:
        """The longest steps, up to `checks` of them, are checked by an expansion where they end."""
        first = {
            index: self._step(index, self.centre, self._whole, self.factors) for index in indices
        }
        steps = {index: step for index, step in first.items() if step}
        longest = sorted(steps, key=lambda index: -steps[index].reach)[:checks]
        bends = []
        for index in (index for index in longest if steps[index].reach > _SHORT):
            step = steps.pop(index)
            if (second := self._step_from(index, step.mode)) is None:
                bends.append(math.inf)
                yield index, self._change(step, np.zeros_like(step.mode), trusted=False)
                continue
            correction = second.mode - step.mode
            bends.append(float(np.linalg.norm(correction)) / step.reach)
            # Newton's method squares its error, so what remains is far less than the correction.
            error = np.abs(self._basis @ correction) / self._sds / 4
            error += _SAFETY * bends[-1] * (correction @ correction)
            trusted = self._alike(step, second) and self._holds_further_out(index, second)
            yield index, self._change(second, error, trusted)
        bend = min(_SAFETY * max(bends), 1.0) if bends else _ASSUMED_BEND
        skew = np.maximum(self._skew - 2 * self._noise, 0)
        for index, step in steps.items():
            error = bend * step.reach + skew * (self._basis @ step.mode / self._sds) ** 2
            yield index, self._change(step, error, step.growth.max() < _MOST_GROWTH)

    def too_wide_for_weights(self, index: int) -> bool:
        """The rest reach far beyond the draws, which the weights' own checks can miss."""
        hessian = self._rest(index, self.centre, self._whole, self.factors)[1]
        kept = np.linalg.eigvalsh(-self._basis.T @ hessian @ self._basis)
        flat = np.abs(kept).min() < _NEARLY_FLAT
        return bool(flat or (self._nearly_normal and kept.min() < _LEAST_KEPT))

    def _holds_further_out(self, index: int, step: _Normal) -> bool:
        """Where the rest are much wider than the answer, its shape says little about theirs."""
        if step.growth.max() < _MOST_GROWTH:
            return True
        variances, directions = np.linalg.eigh(step.covariance)
        further = self._step_from(index, step.mode + directions[:, -1] * math.sqrt(variances[-1]))
        return further is not None and self._alike(step, further)

    def _alike(self, one: _Normal, other: _Normal) -> bool:
        ratios = one.growth / other.growth
        return bool(np.abs(np.log(ratios)).max() < math.log(_MOST_DRIFT))

    def _step_from(self, index: int, start: Vector) -> _Normal | None:
        """It expands every sub-posterior again, which reads all their rows."""
        point = self._mode + self._basis @ start
        factors = expand_each(self.removal, range(len(self.factors)), point)
        return self._step(index, point, self._total(point, factors), factors)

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
        own = self._unconstrained(point, [factors[index]])
        gradient, hessian = whole.gradient - own.gradient, whole.hessian - own.hessian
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
