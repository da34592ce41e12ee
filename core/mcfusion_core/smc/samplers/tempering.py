"""Tempering from a heavy-tailed start to the product (Del Moral, Doucet and Jasra 2006).

A stage tempers, burns in or draws. Only the last kind gives draws, and it tunes nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core import costs
from mcfusion_core.costs import Work
from mcfusion_core.errors import FusionError, Improper
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.runtime.events import Batch, Checkpoint, Position
from mcfusion_core.runtime.sampler import BATCH_SECONDS, Findings
from mcfusion_core.smc.diagnostics import centre_and_unit, effective_sizes, weights_are_reliable
from mcfusion_core.smc.proposals.extension import DEFENSIVE_SHARE, extend_proposal
from mcfusion_core.smc.proposals.importance import component_work
from mcfusion_core.smc.proposals.normal_scores import NormalScores
from mcfusion_core.smc.samplers.particles import State, Walk, leapfrogs, next_temperature, resample
from mcfusion_core.smc.samplers.sampler import WEIGHTS_KEPT, SmcSampler, naming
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
_STAGE_SECONDS, _STEP_LIMITS = 20, (30, 300)
# The autocorrelation at which particles stop moving: between temperatures, and between draws.
_TEMPERING_AUTOCORRELATION, _DRAWING_AUTOCORRELATION = 0.15, 0.02
_MAX_TEMPERATURES = 200
_MAX_BURN_IN_STAGES = 4
# A population that widens this much after it has reached the product is diverging.
_DIVERGENT_GROWTH = 1e3
# Hamiltonian moves are used from this many parameters on.
_MIN_GRADIENT_DIMENSION = 11
# They need fewer particles: as many as make a step of this nominal time, and at least so many.
_HAMILTONIAN_STEP_SECONDS, _MIN_HAMILTONIAN_PARTICLES = 0.015, 500
# Above this share of divergent trajectories, the Hamiltonian moves miss part of the product.
_MAX_DIVERGENT = 0.002
# The drift, in standard errors, that chance explains; and the autocorrelation between a particle's
# draws above which the particles have not mixed.
_MAX_DRIFT, _MAX_AUTOCORRELATION = 4.5, 0.2
# The first stages are run while planning, for this nominal time or share of the budget at most.
_PILOT_SECONDS, _PILOT_SHARE = 2.0, 0.1
# Particles take about this many times as many steps between draws as between temperatures.
_DRAWING_STEPS = 2.5
# For predictions: the cost of a refit in steps, the most temperatures that are expected after the
# pilot, and the size of a proposal that is not yet fitted.
_REFIT_STEPS, _MOST_TEMPERATURES_LEFT, _USUAL_COMPONENTS = 10, 10, 8


class Tempering(SmcSampler):
    def __init__(self, target: Target, start: Start, tuned: Tuned) -> None:
        problem, d = target.problem, len(target.names)
        self.target = target
        self.stream, draws = problem.stream.at("smc"), problem.job.draws
        self.hamiltonian = target.has_gradient and d >= _MIN_GRADIENT_DIMENSION
        self.modes, wide = tuned.mixture if self.hamiltonian else start.modes, start.wide
        self.density: Target | NormalScores = target
        """The product in the coordinates in which the particles move."""
        if self.hamiltonian and tuned.axes:
            self.density = NormalScores(target, start, tuned.axes)
            self.modes = Mixture.standard(d, start.modes.components[0].degrees)
            wide = Mixture.standard(d, 1.0)
        self.start = self.modes.blended(wide, _CAUCHY_SHARE)
        self.leapfrog_step = min(1.0, 1.2 * d**-0.25) if self.hamiltonian else 0.0
        move = self._move_work(_USUAL_COMPONENTS, self.leapfrog_step)
        wanted = max(2 * d * d, _MIN_PARTICLES)
        if self.hamiltonian:
            limits = _MIN_HAMILTONIAN_PARTICLES, _MIN_PARTICLES
            wanted = costs.affordable(_HAMILTONIAN_STEP_SECONDS, move.nanoseconds, *limits)
        self.size = min(max(wanted, draws // _DRAWS_PER_PARTICLE), _MAX_PARTICLES)
        super().__init__(target, start, self.size)
        step = move * self.size
        self.step_seconds = step.seconds
        self.max_steps = costs.affordable(_STAGE_SECONDS, step.nanoseconds, *_STEP_LIMITS)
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
        components = len(state.fitted) + len(self.start.components)
        moves = self._move_work(components, state.leapfrog_step) * self.size
        return (moves + Work(calls=3 * components)).seconds

    def _move_work(self, components: int, leapfrog_step: float) -> Work:
        """Of one particle's step, under a proposal of so many components."""
        d, points = len(self.target.names), 2 + leapfrogs(leapfrog_step) if leapfrog_step else 1
        point = self.target.work + Work(values=20 + 4 * d)
        return point * points + component_work(d) * (2 * components)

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
                walk = self._temper(state, generator)
            elif not state.steps:
                walk = self._burn_in(state, generator)
            else:
                walk, draws = self._draw(state, missing, generator)
        return Batch(draws, dict(walk.counts), state.checkpoint())

    def diagnose(self, position: Position) -> Findings:
        state, counts = State.restore(position.checkpoint), position.counts
        rounds, rest = divmod(position.draws, self.size)
        each = rounds + (np.arange(self.size) < rest) * 1.0
        sizes = effective_sizes(state.sums, state.squares, each, state.lineage)
        # Hamiltonian moves that seldom diverge do not depend on the proposal's fit.
        harmed = counts.get("divergences", 0) >= _MAX_DIVERGENT * counts.get("trajectories", 0)
        tempered = state.log_evidence, state.evidence_variance
        findings = self._common_findings(position, sizes, self._to_z(state.z), harmed, tempered)
        findings.diagnostics |= {"temperatures": len(state.lineage), "steps_per_draw": state.steps}
        if (
            harmed
            and counts.get("divergences")
            and weights_are_reliable(softmax(state.log_weights))
        ):
            findings.evidence = None
            findings.notes.append(
                "Some Hamiltonian moves diverged, so `log_evidence` is rough, and there is no "
                "`evidence`."
            )
        if not _has_settled(state):
            findings.evidence = None
            findings.warnings.append(
                "The particles had not settled, so the draws and their errors cannot be trusted; "
                f"check that {self.target.subject} is proper, and reparameterise any funnel or "
                "curved ridge."
            )
        return findings

    def _begin(self, generator: np.random.Generator) -> State:
        z = self.start.draw(self.size, generator)
        self.problem.space.check_resolution(self._to_z(z))
        log_densities, _ = self.density.checked_log_density(z, self.start)
        if np.isfinite(log_densities).sum() < _MIN_SURVIVORS:
            raise FusionError(
                f"{self.target.subject} is zero nearly everywhere around its mode; give the "
                "parameters' bounds under `parameters`, or reparameterise its constraints"
            )
        lineage, zeros = np.empty((0, self.size), np.int64), np.zeros(z.shape[1])
        empty = 0 * z, zeros, zeros, zeros, zeros, np.empty(0)
        fitted = self.modes.table()
        return State(z, log_densities, lineage, fitted, *empty, leapfrog_step=self.leapfrog_step)

    def _temper(self, state: State, generator: np.random.Generator) -> Walk:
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
        state.beta, state.fitted = beta, self._refit(state, weights).table()
        state.z, state.log_densities = state.z[parents], state.log_densities[parents]
        state.lineage = np.vstack([state.lineage, np.arange(self.size)])[:, parents]
        state.log_evidence += logsumexp(log_weights) - math.log(self.size)
        state.evidence_variance += float(weights @ weights) - 1 / self.size
        walk = self._walk(state)
        walk.decorrelate(generator, _TEMPERING_AUTOCORRELATION, self.max_steps // 3)
        return walk

    def _burn_in(self, state: State, generator: np.random.Generator) -> Walk:
        """Refit and move at β = 1, until that no longer shifts the population."""
        self.target.check_rounding(z := self._to_z(state.z))
        check_ridges(self.target, z)
        proposal = fitted = self._refit(state, np.ones(self.size))
        before, least_steps = np.column_stack([state.z, state.log_densities]), 0.0
        if not self.hamiltonian:
            count = self.size * int(np.clip(BATCH_SECONDS / self.step_seconds, 1, 8))
            proposal, least_steps = extend_proposal(
                self.target, fitted, self.start, self.modes, count, generator
            )
        state.fitted = proposal.table()
        walk = self._walk(state)
        for _ in range(min(int(least_steps), self.max_steps // 3)):
            walk.step(generator, adapt=True)
        steps, state.autocorrelation = walk.decorrelate(
            generator, _DRAWING_AUTOCORRELATION, self.max_steps
        )
        state.drift = _drift(before, np.column_stack([state.z, state.log_densities]))
        spread = np.ptp(np.quantile(z := self._to_z(state.z), [0.1, 0.9], axis=0), axis=0)
        if not state.burn_in_stages:
            state.first_spread = spread
        if (diverged := spread > _DIVERGENT_GROWTH * state.first_spread).any():
            names = ", ".join(np.array(self.target.names)[diverged])
            raise Improper(f"cannot be normalised, since it spreads without limit in {names}")
        state.burn_in_stages += 1
        if _has_settled(state) or state.burn_in_stages == _MAX_BURN_IN_STAGES:
            state.steps = steps
            state.centre, state.unit = centre_and_unit(self.problem.space.constrain(z))
        else:
            state.fitted = fitted.table()
        return walk

    def _draw(
        self, state: State, missing: int, generator: np.random.Generator
    ) -> tuple[Walk, Matrix]:
        walk, draws, log_weights = self._walk(state), [], [state.log_weights]
        state.sums, state.squares = state.sums.copy(), state.squares.copy()
        rounds = math.ceil(4 * BATCH_SECONDS / (state.steps * self.step_seconds))
        for first in range(0, min(missing, rounds * self.size), self.size):
            log_weights += [walk.step(generator, adapt=False) for _ in range(state.steps)]
            draws.append(self._to_z(state.z[: missing - first]))
            scaled = (self.problem.space.constrain(draws[-1]) - state.centre) / state.unit
            state.sums[: len(scaled)] += scaled
            state.squares += (scaled**2).sum(0)
        state.log_weights = np.concatenate(log_weights)[:WEIGHTS_KEPT]
        return walk, np.concatenate(draws)

    def _refit(self, state: State, weights: Vector) -> Mixture:
        mixture = Mixture.from_table(state.fitted)
        kept = np.flatnonzero(weights > 1e-9 * weights.max())
        # Siblings may be copies, so they are held out together.
        held = (state.lineage[-1, kept] if len(state.lineage) else np.arange(len(kept))) % 4 == 0
        if held.all() or not held.any():
            return mixture
        return self.fitter.fit(mixture, state.z[kept], weights[kept], held)[0]

    def _walk(self, state: State) -> Walk:
        proposal = Mixture.from_table(state.fitted).blended(self.start, DEFENSIVE_SHARE)
        return Walk(self.density, self.start, proposal, state)

    def _to_z(self, particles: Matrix) -> Matrix:
        return self.density.to_z(particles) if isinstance(self.density, NormalScores) else particles


def _has_settled(state: State) -> bool:
    return state.drift <= _MAX_DRIFT and state.autocorrelation <= _MAX_AUTOCORRELATION


def _drift(before: Matrix, after: Matrix) -> float:
    """The largest change in the share of particles below a quantile, in standard errors."""
    levels = np.array([[0.05], [0.5], [0.95]])
    marks = np.quantile(before, levels[:, 0], axis=0)[:, None]
    change = (after < marks).mean(1) - (before < marks).mean(1)
    return float(np.abs(change / np.sqrt(2 * levels * (1 - levels) / len(after))).max())
