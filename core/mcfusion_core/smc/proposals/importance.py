"""Importance sampling with equally weighted draws, for a product that a fitted proposal covers.

A proposal of weight w is copied ⌊w / c + U⌋ times, with U uniform (Sahu and Zhigljavsky 2003). The
expected number is w / c whatever the level c, so no weight is clipped. Below c this is rejection
sampling, and c is set just high enough that repeats are rare.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.costs import Work
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.smc.diagnostics import pareto_k
from mcfusion_core.smc.proposals.axes import AxisProposal
from mcfusion_core.smc.proposals.ridge import RidgeProposal
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.target import Target

# The share of proposals that come from Cauchy tails about the modes, which bounds the weights.
_DEFENSIVE_SHARE = 0.04
# Repeats may make the draws this many times their effective sample size: overall, and for the mean
# of any one parameter. The level is raised to a power, since trials miss the largest weights.
_INFLATION, _MEAN_INFLATION, _MARGIN = 1.2, 1.6, 1.3
_LEVELS: Vector = np.geomspace(1, 1e6, 285)
# A proposal is sound if its trial's Pareto k is below this, and it would give so many draws.
_MAX_K, _MIN_TRIAL_DRAWS = 0.55, 120
# About one standard error of a trial's k.
_K_ERROR = 0.1
# Pareto k means little if no weight is this many times the mean.
_SMALL_WEIGHT = 5.0
# Above this Pareto k a run will meet weights far beyond its trial's.
_LONG_TAIL = 0.25

Fitted = Mixture | AxisProposal | RidgeProposal


@dataclass(frozen=True)
class Proposal:
    target: Target
    fitted: Fitted
    start: Start

    def weigh(self, count: int, generator: np.random.Generator) -> tuple[Matrix, Vector, int]:
        """Points, their log weights, and at how many the density was undefined."""
        wide, defensive = self.start.wide, int(generator.binomial(count, _DEFENSIVE_SHARE))
        z = np.vstack(
            [self.fitted.draw(count - defensive, generator), wide.draw(defensive, generator)]
        )
        z = z[generator.permutation(count)]
        values, undefined = self.target.checked_log_density(z, self.start.modes)
        values -= np.logaddexp(
            self.fitted.log_density(z) + math.log(1 - _DEFENSIVE_SHARE),
            wide.log_density(z) + math.log(_DEFENSIVE_SHARE),
        )
        return z, values, undefined

    @property
    def nanoseconds(self) -> float:
        """Of one point, with its weight."""
        d, fitted = len(self.target.names), self.fitted
        parts = len(self.start.modes.components)
        parts += len(fitted.components) if isinstance(fitted, Mixture) else 12
        return (self.target.work + Work(values=3 * d) + component_work(d) * parts).nanoseconds


@dataclass(frozen=True)
class Trial:
    """A proposal, and what a sample from it shows."""

    proposal: Proposal
    z: Matrix
    log_weights: Vector
    undefined: int

    @cached_property
    def weights(self) -> Vector:
        """With a mean of 1."""
        weights: Vector = softmax(self.log_weights) * len(self.z)
        return weights

    @property
    def effective_size(self) -> float:
        return len(self.z) / float(np.mean(self.weights**2))

    @cached_property
    def cost(self) -> float:
        """Evaluations for each draw, which is also the level over the mean weight."""
        x = self.proposal.target.problem.space.constrain(self.z[kept := self.weights > 1e-12])
        weights, offsets = self.weights[kept], np.abs(x - np.median(x, axis=0))
        squares = np.nan_to_num(offsets / offsets.max(0)) ** 2

        def suffices(level: float) -> bool:
            whole, part = np.divmod(weights / level, 1)
            pairs = (whole**2 + part * (2 * whole + 1)) * level
            each = pairs @ squares <= _MEAN_INFLATION * (weights @ squares)
            return bool(pairs.sum() <= _INFLATION * weights.sum() and each.all())

        least = _LEVELS[min(bisect_left(_LEVELS, True, key=suffices), len(_LEVELS) - 1)]
        return float(least**_MARGIN)

    @property
    def log_mean_weight(self) -> float:
        return float(logsumexp(self.log_weights)) - math.log(len(self.z))

    @cached_property
    def tail(self) -> float:
        """Pareto k, or 0 where no weight is large."""
        return 0.0 if self.weights.max() < _SMALL_WEIGHT else pareto_k(self.weights)

    @property
    def has_long_tail(self) -> bool:
        return self.tail > _LONG_TAIL

    @property
    def is_sound(self) -> bool:
        return self._is_large_enough and self.tail < _MAX_K

    @property
    def is_usable(self) -> bool:
        """Pareto k is too rough for a near miss to outweigh keeping most of the sample."""
        keeps_most = self.effective_size > len(self.z) / 2 and self._is_large_enough
        return self.is_sound or (keeps_most and self.tail < _MAX_K + _K_ERROR)

    @property
    def _is_large_enough(self) -> bool:
        return len(self.z) / self.cost >= _MIN_TRIAL_DRAWS

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_usable, self.cost


def copies(log_ratios: Vector, most: int, generator: np.random.Generator) -> Indices:
    """How often each proposal is drawn, given log(w / c). No job can use more than `most`."""
    expected = np.exp(np.minimum(log_ratios, math.log(most + 1)))
    return (expected + generator.random(len(expected))).astype(np.int64)


def component_work(d: int) -> Work:
    """Of one component's density in a mixture, at one point."""
    return Work(values=2 + d / 3, products=2 * d * d)
