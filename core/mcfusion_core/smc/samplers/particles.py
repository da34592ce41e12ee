"""A population on the path start^(1 − β) · product^β, and the moves that keep it there."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.smc.proposals.normal_scores import NormalScores
from mcfusion_core.smc.samplers.hamiltonian import trajectories
from mcfusion_core.smc.target import Target

# The acceptance rate that the pCN step size is adapted towards.
_PCN_ACCEPTANCE = 0.3
# The same for the leapfrog's step size, and the loss of energy at which a trajectory has diverged.
_LEAPFROG_ACCEPTANCE, _DIVERGENT = 0.8, 100.0
# The sd of the log step size. No single size suits both the neck of a funnel and its mouth.
_PCN_JITTER = 0.6
# Neither move is ever dropped, since what each can do changes with the temperature.
_MIN_SHARE, _MAX_SHARE = 0.1, 0.9
# The search for the next temperature bisects the log of its increment, down to the smallest float.
_MIN_LOG_INCREMENT, _BISECTIONS = -700.0, 24
# Features are clipped to quantiles of this many particles.
_QUANTILE_SAMPLE = 2_000


def next_temperature(log_ratios: Vector, beta: float) -> float:
    """The largest β, up to 1, at which reweighting keeps half the effective sample size."""
    finite = log_ratios[np.isfinite(log_ratios)]

    def enough(rise: float) -> bool:
        return bool(1 / (softmax(rise * finite) ** 2).sum() >= len(finite) / 2)

    if enough(1 - beta):
        return 1.0
    low, high = _MIN_LOG_INCREMENT, math.log(1 - beta)
    for _ in range(_BISECTIONS):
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

    A particle makes either an independence move, to a fresh draw of the proposal, which crosses
    between modes, or a local preconditioned Crank-Nicolson (pCN) move. Both are reversible for the
    proposal, so both are accepted by the ratio of importance weights. With a `leapfrog_step`,
    every particle then also makes a Hamiltonian move, which needs the proposal only for its shape.
    """

    target: Target | NormalScores
    start: Mixture
    proposal: Mixture
    beta: float
    z: Matrix
    log_densities: Vector
    """The product's log density at `z`."""
    independence_share: float
    pcn_step: float
    leapfrog_step: float
    counts: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.log_weights = self._log_weights(self.z, self.log_densities)

    def step(self, generator: np.random.Generator, adapt: bool) -> Vector:
        """Returns the log weights of the independence proposals, a plain importance sample."""
        count = len(self.z)
        independent = generator.random(count) < self.independence_share
        sizes = np.minimum(
            1, self.pcn_step * np.exp(generator.normal(0, _PCN_JITTER, (~independent).sum()))
        )
        z = np.empty_like(self.z)
        z[independent] = self.proposal.draw(int(independent.sum()), generator)
        z[~independent] = self.proposal.pcn_move(self.z[~independent], sizes, generator)
        log_densities, undefined = self.target.checked_log_density(z, self.start)
        log_weights = self._log_weights(z, log_densities)
        moved = log_weights + generator.standard_exponential(count) > self.log_weights
        self.z = np.where(moved[:, None], z, self.z)
        self.log_densities = np.where(moved, log_densities, self.log_densities)
        self.log_weights = np.where(moved, log_weights, self.log_weights)
        self.counts.update(proposals=count, accepted=int(moved.sum()), _undefined=undefined)
        if adapt:
            independence_rate, pcn_rate = moved[independent].mean(), moved[~independent].mean()
            # Each kind of move is used in proportion to how far it gets.
            progress = pcn_rate * np.mean(1 - np.sqrt(1 - sizes**2))
            self.independence_share = float(
                np.clip(
                    independence_rate / (independence_rate + 2 * progress + 1e-9),
                    _MIN_SHARE,
                    _MAX_SHARE,
                )
            )
            self.pcn_step = min(1.0, self.pcn_step * math.exp(pcn_rate - _PCN_ACCEPTANCE))
        if self.leapfrog_step:
            self._hamiltonian_move(generator, adapt)
        return log_weights[independent]

    @np.errstate(invalid="ignore")
    def _hamiltonian_move(self, generator: np.random.Generator, adapt: bool) -> None:
        shape = max(self.proposal.components, key=lambda one: one.weight).frame.basis
        z, gain = trajectories(self._gradient, self.z, shape, self.leapfrog_step, generator)
        # A trajectory may end anywhere, so an undefined density there is a plain refusal.
        log_densities = self.target.log_density(z)
        gain += self._tempered(z, log_densities) - self._tempered(self.z, self.log_densities)
        moved = gain + generator.standard_exponential(len(z)) > 0
        self.z = np.where(moved[:, None], z, self.z)
        self.log_densities = np.where(moved, log_densities, self.log_densities)
        self.log_weights = self._log_weights(self.z, self.log_densities)
        if adapt:
            change = math.exp(1.5 * (moved.mean() - _LEAPFROG_ACCEPTANCE))
            self.leapfrog_step = min(1.0, self.leapfrog_step * change)
        else:
            self.counts.update(trajectories=len(z), divergences=int((~(gain > -_DIVERGENT)).sum()))

    def _gradient(self, z: Matrix) -> Matrix:
        if self.beta < 1:
            return self.beta * self.target.gradient(z) + (1 - self.beta) * self.start.gradient(z)
        return self.target.gradient(z)

    def decorrelate(
        self, generator: np.random.Generator, goal: float, max_steps: int
    ) -> tuple[int, float]:
        """Step until the autocorrelation is down to `goal`. Returns the steps and what is left."""
        before = self._features()
        noise = math.sqrt(2 * math.log(before.shape[1]) / len(before))
        steps, left = 0, 1.0
        while steps < max_steps and left > goal:
            for _ in range(stretch := 1 + steps // 8):
                self.step(generator, adapt=True)
            steps += stretch
            left = float((before * self._features()).mean(0).max()) - noise
        return steps, left

    def _features(self) -> Matrix:
        """Standardised positions, distances from the median and log densities. Tails are cut."""
        low, middle, high = np.quantile(self.z[:_QUANTILE_SAMPLE], [0.005, 0.5, 0.995], axis=0)
        clipped = np.clip(self.z, low, high) - middle
        features = np.column_stack(
            [clipped, np.abs(clipped), self.log_densities - self.log_densities.max()]
        )
        features -= features.mean(0)
        scaled: Matrix = features / np.maximum(features.std(0), 1e-300)
        return scaled

    def _log_weights(self, z: Matrix, log_densities: Vector) -> Vector:
        return self._tempered(z, log_densities) - self.proposal.log_density(z)

    def _tempered(self, z: Matrix, log_densities: Vector) -> Vector:
        if self.beta < 1:
            return self.beta * log_densities + (1 - self.beta) * self.start.log_density(z)
        return log_densities
