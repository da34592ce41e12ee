"""A population on the path start^(1 − β) · product^β, and the moves that keep it there."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax

from mcfusion_core.numerics.arrays import IndexMatrix, Indices, Mask, Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.runtime.events import Checkpoint
from mcfusion_core.smc.proposals.normal_scores import NormalScores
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
# A quarter of a normal's period, after which a particle has forgotten where it began.
_DURATION = math.pi / 2
_MAX_LEAPFROGS = 24
# The sd of each particle's log step size, which also varies the duration.
_LEAPFROG_JITTER = 0.25


@dataclass
class State:
    """A stage replaces its arrays and never writes into them, since checkpoints share them."""

    z: Matrix
    """The particles, of shape (n, d), on the unconstrained scale or as normal scores."""
    log_densities: Vector
    lineage: IndexMatrix
    """Each particle's ancestor before each resampling."""
    fitted: Matrix
    """The table of the mixture that was last fitted to the particles."""
    sums: Matrix
    """Of each particle's draws so far, less `centre` and over `unit`, on the user's scale."""
    squares: Vector
    centre: Vector
    unit: Vector
    first_spread: Vector
    """Of the particles after the first stage of burn-in."""
    log_weights: Vector
    """The log weights of the first independence proposals since tuning ended."""
    beta: float = 0.0
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    independence_share: float = 0.5
    pcn_step: float = 0.5
    burn_in_stages: int = 0
    """Stages at β = 1 before the first draw."""
    steps: int = 0
    """Between two draws of one particle. It is 0 until tuning has ended."""
    autocorrelation: float = 0.0
    """The correlation that is left after that many steps."""
    drift: float = 0.0
    """How far the population moved in the last burn-in stage, in standard errors."""
    leapfrog_step: float = 0.0
    """Of the Hamiltonian moves, in standard deviations. It is 0 where there are none."""

    def checkpoint(self) -> Checkpoint:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @staticmethod
    def restore(checkpoint: Checkpoint) -> State:
        """Only the build that wrote a checkpoint is given it back."""
        fields: dict[str, Any] = {key: x if x.ndim else x.item() for key, x in checkpoint.items()}
        return State(**fields)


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
    state: State
    """Its particles and step sizes change as the walk goes on."""
    counts: Counter[str] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        self.log_weights = self._log_weights(self.state.z, self.state.log_densities)

    def step(self, generator: np.random.Generator, adapt: bool) -> Vector:
        """Returns the log weights of the independence proposals, a plain importance sample."""
        state, count = self.state, len(self.state.z)
        independent = generator.random(count) < state.independence_share
        jitter = np.exp(generator.normal(0, _PCN_JITTER, (~independent).sum()))
        z, sizes = np.empty_like(state.z), np.minimum(1, state.pcn_step * jitter)
        z[independent] = self.proposal.draw(int(independent.sum()), generator)
        z[~independent] = self.proposal.pcn_move(state.z[~independent], sizes, generator)
        log_densities, undefined = self.target.checked_log_density(z, self.start)
        log_weights = self._log_weights(z, log_densities)
        moved = log_weights + generator.standard_exponential(count) > self.log_weights
        self._accept(moved, z, log_densities)
        self.log_weights = np.where(moved, log_weights, self.log_weights)
        self.counts.update(proposals=count, accepted=int(moved.sum()), _undefined=undefined)
        if adapt:
            independence_rate, pcn_rate = moved[independent].mean(), moved[~independent].mean()
            # Each kind of move is used in proportion to how far it gets.
            progress = pcn_rate * np.mean(1 - np.sqrt(1 - sizes**2))
            share = independence_rate / (independence_rate + 2 * progress + 1e-9)
            state.independence_share = float(np.clip(share, _MIN_SHARE, _MAX_SHARE))
            state.pcn_step = min(1.0, state.pcn_step * math.exp(pcn_rate - _PCN_ACCEPTANCE))
        if state.leapfrog_step:
            self._hamiltonian_move(generator, adapt)
        return log_weights[independent]

    def _accept(self, moved: Mask, z: Matrix, log_densities: Vector) -> None:
        self.state.z = np.where(moved[:, None], z, self.state.z)
        self.state.log_densities = np.where(moved, log_densities, self.state.log_densities)

    @np.errstate(all="ignore")
    def _hamiltonian_move(self, generator: np.random.Generator, adapt: bool) -> None:
        """One trajectory for each particle (Neal 2011), with the heaviest component's metric."""
        state, basis = self.state, max(self.proposal.components, key=lambda x: x.weight).frame.basis
        sizes = state.leapfrog_step * np.exp(
            generator.normal(0, _LEAPFROG_JITTER, (len(state.z), 1))
        )
        z, first = state.z, generator.standard_normal(state.z.shape)
        momenta = first + sizes / 2 * self._force(z, basis)
        for left in reversed(range(leapfrogs(state.leapfrog_step))):
            z = z + sizes * momenta @ basis.T
            momenta += (sizes if left else sizes / 2) * self._force(z, basis)
        gain = ((first**2).sum(1) - (momenta**2).sum(1)) / 2
        # A trajectory may end anywhere, so an undefined density there only rejects the move.
        log_densities = self.target.log_density(z)
        gain += self._tempered(z, log_densities) - self._tempered(state.z, state.log_densities)
        self._accept(moved := gain + generator.standard_exponential(len(z)) > 0, z, log_densities)
        self.log_weights = self._log_weights(state.z, state.log_densities)
        if adapt:
            change = math.exp(1.5 * (moved.mean() - _LEAPFROG_ACCEPTANCE))
            state.leapfrog_step = min(1.0, state.leapfrog_step * change)
        else:
            self.counts.update(trajectories=len(z), divergences=int((~(gain > -_DIVERGENT)).sum()))

    def _force(self, z: Matrix, basis: Matrix) -> Matrix:
        """Zero where it is not finite. Any function of z alone keeps the leapfrog reversible."""
        gradient = self.target.gradient(z)
        if (beta := self.state.beta) < 1:
            gradient = beta * gradient + (1 - beta) * self.start.gradient(z)
        force: Matrix = gradient @ basis
        return np.where(np.isfinite(force).all(1, keepdims=True), force, 0.0)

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
        z, log_densities = self.state.z, self.state.log_densities
        low, middle, high = np.quantile(z[:_QUANTILE_SAMPLE], [0.005, 0.5, 0.995], axis=0)
        clipped = np.clip(z, low, high) - middle
        features = np.column_stack([clipped, np.abs(clipped), log_densities - log_densities.max()])
        features -= features.mean(0)
        scaled: Matrix = features / np.maximum(features.std(0), 1e-300)
        return scaled

    def _log_weights(self, z: Matrix, log_densities: Vector) -> Vector:
        return self._tempered(z, log_densities) - self.proposal.log_density(z)

    def _tempered(self, z: Matrix, log_densities: Vector) -> Vector:
        if (beta := self.state.beta) < 1:
            return beta * log_densities + (1 - beta) * self.start.log_density(z)
        return log_densities


def leapfrogs(step: float) -> int:
    return min(math.ceil(_DURATION / step), _MAX_LEAPFROGS)
