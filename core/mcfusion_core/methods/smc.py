"""`smc`: tempering from a heavy-tailed start to the product (Del Moral, Doucet and Jasra 2006).

A stage tempers, burns in or draws. Only the last kind gives draws, and it tunes nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.errors import FusionError, Improper, about
from mcfusion_core.model import normalising
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.results.document import Guarantee
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.sampler import BATCH_SECONDS, Findings, Sampler
from mcfusion_core.smc.findings import MAX_AUTOCORRELATION, MAX_DRIFT, diagnose, reliable_evidence
from mcfusion_core.smc.particles import Walk, next_temperature, resample
from mcfusion_core.smc.proposal import DEFENSIVE_SHARE, extend_proposal
from mcfusion_core.smc.start import find_start
from mcfusion_core.smc.state import State
from mcfusion_core.smc.tails import check_ridges
from mcfusion_core.smc.target import Target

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
# Importance weights that are kept for the evidence and Pareto k.
_WEIGHTS_KEPT = 20_000
# A population that widens this much after it has reached the product is diverging.
_DIVERGENT_GROWTH = 1e3
# `log_z` needs each entry's own integral, which is quick only for so many, in so many parameters.
_MAX_NORMALISED_ENTRIES, _MAX_NORMALISED_DIMENSION = 16, 3


def plan(problem: Problem, subject: str = "the product") -> Sampler:
    """Errors and warnings call the target `subject`."""
    target = Target(problem, subject=subject)
    with _naming(target):
        return _Smc(target)


def _naming(target: Target) -> AbstractContextManager[None]:
    """One factor may be improper where the product is not, so that another method can work."""
    return about(target.subject, "sub_posteriors", fatal=target.problem.only is None)


class _Smc(Sampler):
    guarantee: Guarantee = "consistent"
    studies_tails = True

    def __init__(self, target: Target) -> None:
        self.target = target
        self.problem = problem = target.problem
        self.stream, d, draws = problem.stream.at("smc"), problem.space.dimension, problem.job.draws
        start = find_start(self.target, self.stream.at("start"))
        self.modes, self.start = start.modes, start.mixture
        self.size = int(
            np.clip(max(2 * d * d, draws / _DRAWS_PER_PARTICLE), _MIN_PARTICLES, _MAX_PARTICLES)
        )
        self.step_seconds = self.size * self.target.nanoseconds * 1e-9
        self.max_steps = int(
            np.clip(_STAGE_SECONDS / self.step_seconds, _MIN_STEP_LIMIT, _MAX_STEP_LIMIT)
        )
        self.fitter = Fitter(
            _DEGREES, max_components=len(self.modes.components) + 7, tolerance=0.02
        )
        # For a product that is roughly normal about each mode.
        self.seconds = self.step_seconds * (3 + d / 25) * (3 + math.ceil(draws / self.size))
        self.findings = Findings(
            {"particles": self.size, "modes": len(self.modes.components)},
            ["The search that starts smc found every mode that holds appreciable mass."],
        )
        self.tails = start.tails
        self.findings.warnings += self.tails.warnings
        if self.tails.mass:
            self.guarantee = "approximate"
        if not start.exhaustive:
            self.findings.warnings.append(
                f"New modes were still turning up when the search stopped at "
                f"{len(self.modes.components)}, so others may be missing and the answer wrong; "
                "break any symmetry, for instance by ordering or bounding the parameters."
            )

    def batches(self, position: Position) -> Iterator[Batch]:
        made, checkpoint = position.draws, position.checkpoint
        for number in itertools.count(position.batches):
            generator = self.stream.at("stage", number).generator()
            draws = np.empty((0, self.problem.space.dimension))
            with _naming(self.target), np.errstate(over="ignore"):
                state = State.restore(checkpoint) if checkpoint else self._begin(generator)
                if state.beta < 1:
                    state, walk = self._temper(state, generator)
                elif not state.steps:
                    state, walk = self._burn_in(state, generator)
                else:
                    state, walk, draws = self._draw(state, self.problem.job.draws - made, generator)
            tuned = replace(
                state, independence_share=walk.independence_share, pcn_step=walk.pcn_step
            )
            checkpoint = replace(tuned, z=walk.z, log_densities=walk.log_densities).checkpoint()
            made += len(draws)
            yield Batch(draws, dict(walk.counts), checkpoint)

    def interim(self, position: Position) -> Findings | None:
        if not position.draws:
            return None
        return diagnose(self.problem, position, self.target.subject, self.tails.variance)

    def conclude(self, position: Position) -> Findings:
        problem, findings = self.problem, super().conclude(position)
        few = len(problem.job.sub_posteriors) <= _MAX_NORMALISED_ENTRIES
        whole = problem.only is None and not problem.job.prior
        studies = any(one.is_estimate for one in problem.descriptions)
        if few and whole and not studies and (evidence := reliable_evidence(position)):
            findings.log_z = normalising.log_z(problem, *evidence, _MAX_NORMALISED_DIMENSION)
        return findings

    def _begin(self, generator: np.random.Generator) -> State:
        z = self.start.draw(self.size, generator)
        self.problem.space.check_resolution(z)
        log_densities, _ = self.target.checked_log_density(z, self.start)
        if np.isfinite(log_densities).sum() < _MIN_SURVIVORS:
            raise FusionError(
                f"{self.target.subject} is zero nearly everywhere around its mode; give the "
                "parameters' bounds under `parameters`, or reparameterise its constraints"
            )
        lineage, zeros = np.empty((0, self.size), np.int64), np.zeros(z.shape[1])
        return State(
            z, log_densities, lineage, self.modes.table(), 0 * z, zeros, zeros, zeros, np.empty(0)
        )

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
        self.target.check_rounding(state.z)
        check_ridges(self.target, state.z)
        fitted = Mixture.from_table(self._refit(state, np.ones(self.size)))
        count = self.size * int(np.clip(BATCH_SECONDS / self.step_seconds, 1, 8))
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
        spread = np.ptp(np.quantile(walk.z, [0.1, 0.9], axis=0), axis=0)
        first = state.unit if state.burn_in_stages else spread
        if (diverged := spread > _DIVERGENT_GROWTH * first).any():
            names = ", ".join(np.array(self.target.names)[diverged])
            raise Improper(f"cannot be normalised, since it spreads without limit in {names}")
        state = replace(
            state, burn_in_stages=state.burn_in_stages + 1, unit=first, fitted=fitted.table()
        )
        if (
            drift > MAX_DRIFT or autocorrelation > MAX_AUTOCORRELATION
        ) and state.burn_in_stages < _MAX_BURN_IN_STAGES:
            return state, walk
        low, centre, high = np.quantile(self.problem.space.constrain(walk.z), [0.1, 0.5, 0.9], 0)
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
            draws.append(walk.z[: missing - first])
            scaled = (self.problem.space.constrain(draws[-1]) - state.centre) / state.unit
            sums[: len(scaled)] += scaled
            squares += (scaled**2).sum(0)
        kept = np.concatenate(log_weights)[:_WEIGHTS_KEPT]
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
        return Walk(
            self.target, self.start, proposal, *place, state.independence_share, state.pcn_step
        )


def _drift(before: Matrix, walk: Walk) -> float:
    """The largest change in the share of particles below a quantile, in standard errors."""
    after, levels = np.column_stack([walk.z, walk.log_densities]), np.array([[0.05], [0.5], [0.95]])
    marks = np.quantile(before, levels[:, 0], axis=0)[:, None]
    change = (after < marks).mean(1) - (before < marks).mean(1)
    return float(np.abs(change / np.sqrt(2 * levels * (1 - levels) / len(after))).max())
