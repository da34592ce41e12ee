"""Tempering from a heavy-tailed start to the product (Del Moral, Doucet and Jasra 2006).

A stage tempers, burns in or draws. Only the last kind gives draws, and it tunes nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.errors import FusionError, Improper
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.runtime.events import Batch, Checkpoint, Position
from mcfusion_core.runtime.sampler import BATCH_SECONDS
from mcfusion_core.smc.diagnostics import effective_sizes
from mcfusion_core.smc.proposals.extension import DEFENSIVE_SHARE, extend_proposal
from mcfusion_core.smc.proposals.normal_scores import NormalScores
from mcfusion_core.smc.samplers.findings import RunRecord
from mcfusion_core.smc.samplers.hamiltonian import leapfrogs
from mcfusion_core.smc.samplers.particles import Walk, next_temperature, resample
from mcfusion_core.smc.samplers.sampler import SmcSampler, naming
from mcfusion_core.smc.samplers.state import WEIGHTS_KEPT, State
from mcfusion_core.smc.samplers.tuning import Tuned
from mcfusion_core.smc.search.start import Start
from mcfusion_core.smc.search.tails import check_ridges
from mcfusion_core.smc.target import Target

# The share of the starting density that has Cauchy tails.
_CAUCHY_SHARE = 0.25
# The degrees of freedom that a component of the proposal may have.
_DEGREES = (2.0, 4.0, 8.0, 16.0, 50.0, 500.0)
# There are 2d² particles, to fit a covariance, or one for every 50 draws, within these limits.
_MIN_PARTICLES, _MAX_PARTICLES, _DRAWS_PER_PARTICLE = 2_000, 20_000, 50
# With fewer starting particles of positive density, there is nothing to fit a proposal to.
_MIN_SURVIVORS = 20
# A stage may take as many steps as this nominal time allows, within these limits.
_STAGE_SECONDS, _MIN_STEP_LIMIT, _MAX_STEP_LIMIT = 20, 30, 300
# The autocorrelation at which particles stop moving: between temperatures, and between draws.
_TEMPERING_AUTOCORRELATION, _DRAWING_AUTOCORRELATION = 0.15, 0.02
_MAX_TEMPERATURES = 200
_MAX_BURN_IN_STAGES = 4
# The proposal is fitted to at most this many particles.
_MAX_FITTED = 20_000
# A population that widens this much after it has reached the product is diverging.
_DIVERGENT_GROWTH = 1e3
# Hamiltonian moves pay from this many parameters on. They need fewer particles: so many, and the
# least if a step would take more than this nominal time.
_MIN_GRADIENT_DIMENSION, _FEWEST_PARTICLES, _LONG_STEP_SECONDS = 11, 500, 0.05
# Above this share of divergent trajectories, the Hamiltonian moves miss part of the product.
_MAX_DIVERGENT = 0.002
# The drift, in standard errors, that chance explains; and the autocorrelation between a particle's
# draws above which the particles have not mixed.
_MAX_DRIFT, _MAX_AUTOCORRELATION = 4.5, 0.2
# The first stages are run while planning, for this nominal time or share of the budget at most.
_PILOT_SECONDS, _PILOT_SHARE = 2.0, 0.1
# Particles take about this many times as many steps between draws as between temperatures.
_DRAWING_STEPS = 2.5
# For predictions: a stage's refit in steps, a component's fixed time in a step, and a limit.
_REFIT_STEPS, _COMPONENT_SECONDS, _MOST_TEMPERATURES_LEFT = 10, 8e-5, 10


class Tempering(SmcSampler):
    def __init__(self, target: Target, start: Start, tuned: Tuned) -> None:
        problem, d = target.problem, len(target.names)
        self.stream, draws = problem.stream.at("smc"), problem.job.draws
        self.hamiltonian = target.has_gradient and d >= _MIN_GRADIENT_DIMENSION
        self.modes, wide = tuned.mixture if self.hamiltonian else start.modes, start.wide
        self.moved: Target | NormalScores = target
        """The product in the particles' own coordinates."""
        if self.hamiltonian and tuned.axes:
            self.moved = NormalScores(target, start, tuned.axes)
            self.modes, wide = map(self.moved.standard, (start.modes.components[0].degrees, 1.0))
        self.start = self.modes.blended(wide, _CAUCHY_SHARE)
        self.leapfrog_step = min(1.0, 1.2 * d**-0.25) if self.hamiltonian else 0.0
        nanoseconds = target.nanoseconds + 400 + 120 * d + d * d
        if self.hamiltonian:
            nanoseconds *= 2 + 2 * leapfrogs(self.leapfrog_step)
            wanted, least = _LONG_STEP_SECONDS * 1e9 / nanoseconds, _FEWEST_PARTICLES
            wanted = min(wanted, _MIN_PARTICLES)
        else:
            wanted, least = 2 * d * d, _MIN_PARTICLES
        self.size = int(np.clip(max(wanted, draws / _DRAWS_PER_PARTICLE), least, _MAX_PARTICLES))
        super().__init__(target, start, self.size)
        self.step_seconds = self.size * nanoseconds * 1e-9
        self.max_steps = int(
            np.clip(_STAGE_SECONDS / self.step_seconds, _MIN_STEP_LIMIT, _MAX_STEP_LIMIT)
        )
        self.fitter = Fitter(
            _DEGREES, max_components=len(self.modes.components) + 7, tolerance=0.02
        )
        # A product that needs particles is seldom close to normal.
        steps = 3 if self.hamiltonian else 8 + d / 4
        self.seconds = self.step_seconds * steps * (5 + math.ceil(draws / self.size))
        self._first_stages: list[Batch] = []

    def pilot(self) -> None:
        """Predicts the time from the first stages, since only they show how many steps it takes.

        They are kept, and are the run's own first batches.
        """
        job, spent, latest, state = self.problem.job, 0.0, 4 * self.step_seconds, None
        limit = min(_PILOT_SECONDS, _PILOT_SHARE * job.max_seconds)
        while spent + latest < limit and not (state and state.steps):
            checkpoint = self._first_stages[-1].checkpoint if self._first_stages else {}
            self._first_stages.append(batch := self._stage(len(self._first_stages), checkpoint, 0))
            state, steps = State.restore(batch.checkpoint), batch.counts["proposals"] / self.size
            latest = (steps + _REFIT_STEPS) * self._seconds_a_step(state)
            spent += latest
        if state is None:
            return
        # Past the pilot, one or two stages of burn-in remain, and perhaps some temperatures.
        rounds, step = math.ceil(job.draws / self.size), self._seconds_a_step(state)
        if state.steps:
            self.seconds = spent + rounds * state.steps * step
        elif state.burn_in_stages:
            self.seconds = spent + latest + rounds * steps * step
        else:
            left = min(-math.log(max(state.beta, 1e-300)), _MOST_TEMPERATURES_LEFT)
            self.seconds = spent + left * latest + (rounds + 2) * _DRAWING_STEPS * steps * step
        self.piloted = True

    def _seconds_a_step(self, state: State) -> float:
        """With the proposal and the leapfrog that the particles have come to."""
        d, components = len(self.target.names), len(state.fitted) + len(self.start.components)
        own = self.target.nanoseconds + 200 + 40 * d
        if state.leapfrog_step:
            own *= 2 + leapfrogs(state.leapfrog_step)
        own += components * (30 + 3 * d + d * d / 6)
        return self.size * own * 1e-9 + components * _COMPONENT_SECONDS

    def batches(self, position: Position) -> Iterator[Batch]:
        missing, checkpoint = self.problem.job.draws - position.draws, position.checkpoint
        for number in itertools.count(position.batches):
            if number < len(self._first_stages):
                batch = self._first_stages[number]
            else:
                batch = self._stage(number, checkpoint, missing)
            missing, checkpoint = missing - len(batch.draws), batch.checkpoint
            yield batch

    def _stage(self, number: int, checkpoint: Checkpoint, missing: int) -> Batch:
        generator = self.stream.at("stage", number).generator()
        draws = np.empty((0, self.problem.space.dimension))
        with naming(self.target), np.errstate(over="ignore"):
            state = State.restore(checkpoint) if checkpoint else self._begin(generator)
            if state.beta < 1:
                state, walk = self._temper(state, generator)
            elif not state.steps:
                state, walk = self._burn_in(state, generator)
            else:
                state, walk, draws = self._draw(state, missing, generator)
        state = replace(
            state,
            z=walk.z,
            log_densities=walk.log_densities,
            independence_share=walk.independence_share,
            pcn_step=walk.pcn_step,
            leapfrog_step=walk.leapfrog_step,
        )
        return Batch(draws, dict(walk.counts), state.checkpoint())

    def record(self, position: Position) -> RunRecord:
        state, counts = State.restore(position.checkpoint), position.counts
        rounds, rest = divmod(position.draws, len(state.z))
        each = rounds + (np.arange(len(state.z)) < rest) * 1.0
        divergences = counts.get("divergences", 0)
        poor_fit_matters = divergences >= _MAX_DIVERGENT * counts.get("trajectories", 0)
        return RunRecord(
            effective_sizes(state.sums, state.squares, each, state.lineage),
            state.importance_log_weights,
            self._to_z(state.z),
            {"temperatures": len(state.lineage), "steps_per_draw": state.steps},
            tempered_evidence=(state.log_evidence, state.evidence_variance),
            settled=state.drift <= _MAX_DRIFT and state.autocorrelation <= _MAX_AUTOCORRELATION,
            poor_fit_matters=poor_fit_matters,
            divergent=poor_fit_matters and divergences > 0,
        )

    def _begin(self, generator: np.random.Generator) -> State:
        z = self.start.draw(self.size, generator)
        self.problem.space.check_resolution(self._to_z(z))
        log_densities, _ = self.moved.checked_log_density(z, self.start)
        if np.isfinite(log_densities).sum() < _MIN_SURVIVORS:
            raise FusionError(
                f"{self.target.subject} is zero nearly everywhere around its mode; give the "
                "parameters' bounds under `parameters`, or reparameterise its constraints"
            )
        lineage, zeros = np.empty((0, self.size), np.int64), np.zeros(z.shape[1])
        empty = 0 * z, zeros, zeros, zeros, np.empty(0)
        fitted = self.modes.table()
        return State(z, log_densities, lineage, fitted, *empty, leapfrog_step=self.leapfrog_step)

    def _temper(self, state: State, generator: np.random.Generator) -> tuple[State, Walk]:
        if len(state.lineage) == _MAX_TEMPERATURES:
            raise FusionError(
                f"smc did not reach {self.target.subject} in {_MAX_TEMPERATURES} temperatures; "
                "check that it is proper, and reparameterise any funnel or curved ridge"
            )
        log_ratios = state.log_densities - self.start.log_density(state.z)
        beta = next_temperature(log_ratios, state.beta)
        log_weights = max(beta - state.beta, 1e-300) * log_ratios
        weights = softmax(log_weights)
        parents = resample(weights, generator)
        state = replace(
            state,
            beta=beta,
            fitted=self._refit(state, weights),
            z=state.z[parents],
            log_densities=state.log_densities[parents],
            lineage=np.vstack([state.lineage, np.arange(self.size)])[:, parents],
            log_evidence=state.log_evidence + logsumexp(log_weights) - math.log(self.size),
            evidence_variance=state.evidence_variance + weights @ weights - 1 / self.size,
        )
        walk = self._walk(state)
        walk.decorrelate(generator, _TEMPERING_AUTOCORRELATION, self.max_steps // 3)
        return state, walk

    def _burn_in(self, state: State, generator: np.random.Generator) -> tuple[State, Walk]:
        """Refit and move at β = 1, until that no longer shifts the population."""
        self.target.check_rounding(z := self._to_z(state.z))
        check_ridges(self.target, z)
        fitted = Mixture.from_table(self._refit(state, np.ones(self.size)))
        count = self.size * int(np.clip(BATCH_SECONDS / self.step_seconds, 1, 8))
        proposal, worst = fitted, 0.0
        if not self.hamiltonian:
            proposal, worst = extend_proposal(
                self.target, fitted, self.start, self.modes, count, generator
            )
        walk = self._walk(replace(state, fitted=proposal.table()))
        for _ in range(min(int(worst), self.max_steps // 3)):
            walk.step(generator, adapt=True)
        steps, autocorrelation = walk.decorrelate(
            generator, _DRAWING_AUTOCORRELATION, self.max_steps
        )
        drift = _drift(np.column_stack([state.z, state.log_densities]), walk)
        spread = np.ptp(np.quantile(z := self._to_z(walk.z), [0.1, 0.9], axis=0), axis=0)
        first = state.unit if state.burn_in_stages else spread
        if (diverged := spread > _DIVERGENT_GROWTH * first).any():
            names = ", ".join(np.array(self.target.names)[diverged])
            raise Improper(f"cannot be normalised, since it spreads without limit in {names}")
        state = replace(
            state, burn_in_stages=state.burn_in_stages + 1, unit=first, fitted=fitted.table()
        )
        if (
            drift > _MAX_DRIFT or autocorrelation > _MAX_AUTOCORRELATION
        ) and state.burn_in_stages < _MAX_BURN_IN_STAGES:
            return state, walk
        low, centre, high = np.quantile(self.problem.space.constrain(z), [0.1, 0.5, 0.9], 0)
        unit = np.where(high > low, high - low, 1.0)
        state = replace(state, fitted=proposal.table(), centre=centre, unit=unit)
        return replace(state, steps=steps, autocorrelation=autocorrelation, drift=drift), walk

    def _draw(
        self, state: State, missing: int, generator: np.random.Generator
    ) -> tuple[State, Walk, Matrix]:
        walk, draws, log_weights = self._walk(state), [], [state.importance_log_weights]
        sums, squares = state.sums.copy(), state.squares.copy()
        rounds = math.ceil(4 * BATCH_SECONDS / (state.steps * self.step_seconds))
        for first in range(0, min(missing, rounds * self.size), self.size):
            log_weights += [walk.step(generator, adapt=False) for _ in range(state.steps)]
            draws.append(self._to_z(walk.z[: missing - first]))
            scaled = (self.problem.space.constrain(draws[-1]) - state.centre) / state.unit
            sums[: len(scaled)] += scaled
            squares += (scaled**2).sum(0)
        kept = np.concatenate(log_weights)[:WEIGHTS_KEPT]
        return (
            replace(state, sums=sums, squares=squares, importance_log_weights=kept),
            walk,
            np.concatenate(draws),
        )

    def _refit(self, state: State, weights: Vector) -> Matrix:
        own = np.flatnonzero(weights > 1e-9 * weights.max())[:_MAX_FITTED]
        # Siblings may be copies, so they are held out together.
        held = (state.lineage[-1, own] if len(state.lineage) else np.arange(len(own))) % 4 == 0
        if held.all() or not held.any():
            return state.fitted
        mixture = Mixture.from_table(state.fitted)
        return self.fitter.fit(mixture, state.z[own], weights[own], held)[0].table()

    def _walk(self, state: State) -> Walk:
        proposal = Mixture.from_table(state.fitted).blended(self.start, DEFENSIVE_SHARE)
        place = state.beta, state.z, state.log_densities
        tuning = state.independence_share, state.pcn_step, state.leapfrog_step
        return Walk(self.moved, self.start, proposal, *place, *tuning)

    def _to_z(self, particles: Matrix) -> Matrix:
        return self.moved.to_z(particles) if isinstance(self.moved, NormalScores) else particles


def _drift(before: Matrix, walk: Walk) -> float:
    """The largest change in the share of particles below a quantile, in standard errors."""
    after, levels = np.column_stack([walk.z, walk.log_densities]), np.array([[0.05], [0.5], [0.95]])
    marks = np.quantile(before, levels[:, 0], axis=0)[:, None]
    change = (after < marks).mean(1) - (before < marks).mean(1)
    return float(np.abs(change / np.sqrt(2 * levels * (1 - levels) / len(after))).max())
