"""`smc`: tempering from a heavy-tailed start to the product (Del Moral, Doucet and Jasra 2006).

A stage tempers, settles or draws. Only the last kind gives draws, and it tunes nothing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax

from mcfusion_core.errors import FusionError, Improper, about
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.mixture_fitting import Fitter
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.sampler import BATCH_SECONDS, Findings, Sampler
from mcfusion_core.smc.findings import STEADY, verdict
from mcfusion_core.smc.particles import Walk, next_temperature, resample
from mcfusion_core.smc.patching import DEFENCE, patched
from mcfusion_core.smc.start import MOST_MODES, find_start
from mcfusion_core.smc.state import State
from mcfusion_core.smc.tails import check_ridges
from mcfusion_core.smc.target import Target

_DEGREES = (2.0, 4.0, 8.0, 16.0, 50.0, 500.0)
_MOST_TEMPERATURES = 200
_MOST_SETTLINGS = 4
_MOST_FITTED = 20_000
_LEAPS_KEPT = 20_000
# A population that widens this much after it has reached the product is escaping.
_ESCAPE = 1e3


def plan(problem: Problem) -> Sampler:
    with about("the product", "sub_posteriors"):
        return _Smc(problem)


class _Smc(Sampler):
    guarantee = "consistent"

    def __init__(self, problem: Problem) -> None:
        self.problem, self.target = problem, Target(problem)
        self.stream, d, draws = problem.stream.at("smc"), problem.space.dimension, problem.job.draws
        start = find_start(self.target, self.stream.at("start"))
        self.modes, self.start = start.modes, start.mixture
        self.size = int(min(max(2_000, 2 * d * d, draws / 50), 20_000))
        self.step_seconds = self.size * self.target.nanoseconds * 1e-9
        self.most_steps = int(np.clip(20 / self.step_seconds, 30, 300))
        self.fitter = Fitter(_DEGREES, len(self.modes.components) + 7, 0.02)
        # For a product that is roughly normal about each mode.
        self.seconds = self.step_seconds * (3 + d / 25) * (3 + math.ceil(draws / self.size))
        self.findings = Findings(
            {"particles": self.size, "modes": len(self.modes.components)},
            ["The search that starts smc found every mode that holds appreciable mass."],
        )
        if not start.exhaustive:
            self.findings.warnings.append(
                f"The search stopped at {MOST_MODES} modes, so others may be missing."
            )

    def batches(self, position: Position) -> Iterator[Batch]:
        made, checkpoint = position.draws, position.checkpoint
        for number in itertools.count(position.batches):
            generator = self.stream.at("stage", number).generator()
            draws = np.empty((0, self.problem.space.dimension))
            with about("the product", "sub_posteriors"), np.errstate(over="ignore"):
                state = State.restore(checkpoint) if checkpoint else self._begin(generator)
                if state.beta < 1:
                    state, walk = self._temper(state, generator)
                elif not state.steps:
                    state, walk = self._settle(state, generator)
                else:
                    state, walk, draws = self._draw(state, self.problem.job.draws - made, generator)
            tuned = replace(state, leap_share=walk.leap_share, nudge_size=walk.nudge_size)
            checkpoint = replace(tuned, z=walk.z, heights=walk.heights).checkpoint()
            made += len(draws)
            yield Batch(draws, dict(walk.counts), checkpoint)

    def conclude(self, position: Position) -> Findings:
        return verdict(self.problem, position)

    def _begin(self, generator: np.random.Generator) -> State:
        z = self.start.draw(self.size, generator)
        self.problem.space.check_resolution(z[:100])
        heights, _ = self.target.log_density(z, self.start)
        if np.isfinite(heights).sum() < 20:
            raise FusionError(
                "the product is zero nearly everywhere around its mode; give the parameters' "
                "bounds under `parameters`, or reparameterise its constraints"
            )
        lineage, zeros = np.empty((0, self.size), np.int64), np.zeros(z.shape[1])
        return State(
            z, heights, lineage, self.modes.table(), 0 * z, zeros, zeros, zeros, np.empty(0)
        )

    def _temper(self, state: State, generator: np.random.Generator) -> tuple[State, Walk]:
        if len(state.lineage) == _MOST_TEMPERATURES:
            raise FusionError(
                f"smc did not reach the product in {_MOST_TEMPERATURES} temperatures; check that "
                "it is proper, and reparameterise any funnel or curved ridge"
            )
        log_ratios = state.heights - self.start.log_density(state.z)
        beta = next_temperature(log_ratios, state.beta)
        log_weights = max(beta - state.beta, 1e-300) * log_ratios
        weights = softmax(log_weights)
        parents = resample(weights, generator)
        state = replace(
            state,
            beta=beta,
            fitted=self._refit(state, weights),
            z=state.z[parents],
            heights=state.heights[parents],
            lineage=np.vstack([state.lineage, np.arange(self.size)])[:, parents],
            log_evidence=state.log_evidence + logsumexp(log_weights) - math.log(self.size),
            evidence_variance=state.evidence_variance + weights @ weights - 1 / self.size,
        )
        walk = self._walk(state)
        walk.forget(generator, 0.15, self.most_steps // 3)
        return state, walk

    def _settle(self, state: State, generator: np.random.Generator) -> tuple[State, Walk]:
        """Refit and move at β = 1, until that no longer shifts the population."""
        self.target.check_digits(state.z)
        check_ridges(self.target, state.z)
        fitted = Mixture.from_table(self._refit(state, np.ones(self.size)))
        count = self.size * int(np.clip(BATCH_SECONDS / self.step_seconds, 1, 8))
        proposal, worst = patched(self.target, fitted, self.start, self.modes, count, generator)
        walk = self._walk(replace(state, fitted=proposal.table()))
        for _ in range(min(int(worst), self.most_steps // 3)):
            walk.step(generator, adapt=True)
        steps, memory = walk.forget(generator, 0.02, self.most_steps)
        drift = _drift(np.column_stack([state.z, state.heights]), walk)
        spread = np.ptp(np.quantile(walk.z, [0.1, 0.9], axis=0), axis=0)
        first = state.unit if state.settlings else spread
        if (escaped := spread > _ESCAPE * first).any():
            names = ", ".join(np.array(self.target.names)[escaped])
            raise Improper(f"cannot be normalised, since it spreads without limit in {names}")
        state = replace(state, settlings=state.settlings + 1, unit=first, fitted=fitted.table())
        if (drift > STEADY or memory > 0.2) and state.settlings < _MOST_SETTLINGS:
            return state, walk
        low, centre, high = np.quantile(self.problem.space.constrain(walk.z), [0.1, 0.5, 0.9], 0)
        unit = np.where(high > low, high - low, 1.0)
        state = replace(state, fitted=proposal.table(), centre=centre, unit=unit)
        return replace(state, steps=steps, memory=memory, drift=drift), walk

    def _draw(
        self, state: State, missing: int, generator: np.random.Generator
    ) -> tuple[State, Walk, Matrix]:
        walk, draws, leaps = self._walk(state), [], [state.leaps]
        sums, squares = state.sums.copy(), state.squares.copy()
        rounds = math.ceil(4 * BATCH_SECONDS / (state.steps * self.step_seconds))
        for first in range(0, min(missing, rounds * self.size), self.size):
            leaps += [walk.step(generator, adapt=False) for _ in range(state.steps)]
            draws.append(walk.z[: missing - first])
            scaled = (self.problem.space.constrain(draws[-1]) - state.centre) / state.unit
            sums[: len(scaled)] += scaled
            squares += (scaled**2).sum(0)
        kept = np.concatenate(leaps)[:_LEAPS_KEPT]
        return replace(state, sums=sums, squares=squares, leaps=kept), walk, np.concatenate(draws)

    def _refit(self, state: State, weights: Vector) -> Matrix:
        own = np.flatnonzero(weights > 1e-9 * weights.max())[:_MOST_FITTED]
        # Siblings may be copies, so they are held out together.
        held = (state.lineage[-1, own] if len(state.lineage) else np.arange(len(own))) % 4 == 0
        if held.all() or not held.any():
            return state.fitted
        mixture = Mixture.from_table(state.fitted)
        return self.fitter.fit(mixture, state.z[own], weights[own], held)[0].table()

    def _walk(self, state: State) -> Walk:
        proposal = Mixture.from_table(state.fitted).blended(self.start, DEFENCE)
        place = state.beta, state.z, state.heights
        return Walk(self.target, self.start, proposal, *place, state.leap_share, state.nudge_size)


def _drift(before: Matrix, walk: Walk) -> float:
    """The largest change in the share of particles below a quantile, in standard errors."""
    after, levels = np.column_stack([walk.z, walk.heights]), np.array([[0.05], [0.5], [0.95]])
    marks = np.quantile(before, levels[:, 0], axis=0)[:, None]
    change = (after < marks).mean(1) - (before < marks).mean(1)
    return float(np.abs(change / np.sqrt(2 * levels * (1 - levels) / len(after))).max())
