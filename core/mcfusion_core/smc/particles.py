"""A population on the path start^(1 − β) · product^β, and the moves that keep it there."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.smc.target import Target

_NUDGE_ACCEPTANCE = 0.3


def next_temperature(log_ratios: Vector, beta: float) -> float:
    """As far as leaves half of the effective sample size."""
    finite = log_ratios[np.isfinite(log_ratios)]

    def enough(rise: float) -> bool:
        return bool(1 / (softmax(rise * finite) ** 2).sum() >= len(finite) / 2)

    if enough(1 - beta):
        return 1.0
    low, high = -700.0, math.log(1 - beta)
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(math.exp(middle)) else (low, middle)
    return beta + math.exp(low)


def resample(weights: Vector, generator: np.random.Generator) -> Indices:
    """Systematic, then shuffled, so that any first few are a fair sample."""
    count, total = len(weights), weights.cumsum()
    marks = (np.arange(count) + generator.random()) / count * total[-1]
    return generator.permutation(total.searchsorted(marks))


@dataclass
class Walk:
    """Metropolis-Hastings on all particles at once, at one round trip to the owners a step.

    A particle either leaps to a fresh draw of the proposal, which crosses between modes, or is
    nudged. Both are reversible for the proposal, so both are accepted by the ratio of weights.
    """

    target: Target
    start: Mixture
    proposal: Mixture
    beta: float
    z: Matrix
    heights: Vector
    """The product's log density at `z`."""
    leap_share: float
    nudge_size: float
    counts: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.log_weights = self._log_weights(self.z, self.heights)

    def step(self, generator: np.random.Generator, adapt: bool) -> Vector:
        """Returns the log weights of the leaps, which are a plain importance sample."""
        count = len(self.z)
        leaps = generator.random(count) < self.leap_share
        # Sizes vary, since no single one suits both the neck of a funnel and its mouth.
        sizes = np.minimum(1, self.nudge_size * np.exp(generator.normal(0, 0.6, (~leaps).sum())))
        z = np.empty_like(self.z)
        z[leaps] = self.proposal.draw(int(leaps.sum()), generator)
        z[~leaps] = self.proposal.nudge(self.z[~leaps], sizes, generator)
        heights, undefined = self.target.log_density(z, self.start)
        log_weights = self._log_weights(z, heights)
        moved = log_weights + generator.standard_exponential(count) > self.log_weights
        self.z = np.where(moved[:, None], z, self.z)
        self.heights = np.where(moved, heights, self.heights)
        self.log_weights = np.where(moved, log_weights, self.log_weights)
        self.counts.update(proposals=count, accepted=int(moved.sum()), _undefined=undefined)
        if adapt:
            leaping, nudging = moved[leaps].mean(), moved[~leaps].mean()
            # Each kind of move is used in proportion to how far it gets.
            progress = nudging * np.mean(1 - np.sqrt(1 - sizes**2))
            self.leap_share = float(np.clip(leaping / (leaping + 2 * progress + 1e-9), 0.1, 0.9))
            self.nudge_size = min(1.0, self.nudge_size * math.exp(nudging - _NUDGE_ACCEPTANCE))
        return log_weights[leaps]

    def forget(
        self, generator: np.random.Generator, memory: float, most_steps: int
    ) -> tuple[int, float]:
        """Step until the correlation with where they began is `memory`. Gives steps and that."""
        before = self._features()
        noise = math.sqrt(2 * math.log(before.shape[1]) / len(before))
        steps, left = 0, 1.0
        while steps < most_steps and left > memory:
            for _ in range(stretch := 1 + steps // 8):
                self.step(generator, adapt=True)
            steps += stretch
            left = float((before * self._features()).mean(0).max()) - noise
        return steps, left

    def _features(self) -> Matrix:
        """Places, distances from the middle and heights: tamed, then standardised."""
        low, middle, high = np.quantile(self.z[:2000], [0.005, 0.5, 0.995], axis=0)
        tamed = np.clip(self.z, low, high) - middle
        features = np.column_stack([tamed, np.abs(tamed), self.heights - self.heights.max()])
        features -= features.mean(0)
        scaled: Matrix = features / np.maximum(features.std(0), 1e-300)
        return scaled

    def _log_weights(self, z: Matrix, heights: Vector) -> Vector:
        if self.beta < 1:
            heights = self.beta * heights + (1 - self.beta) * self.start.log_density(z)
        return heights - self.proposal.log_density(z)
