"""`smc` with no temperatures and no moves: fresh proposals, each copied according to its weight."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Quota
from mcfusion_core.runtime.sampler import BATCH_SECONDS, Findings, batch_draws
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.diagnostics import centre_and_unit
from mcfusion_core.smc.proposals.importance import Trial, copies
from mcfusion_core.smc.samplers.particles import resample
from mcfusion_core.smc.samplers.sampler import WEIGHTS_KEPT, SmcSampler, naming
from mcfusion_core.smc.search.tails import check_ridges

# Limits the memory of one batch.
_VALUES_AT_ONCE = 2**21
# A pass over many rows is limited by memory, unless it serves this many points at once.
_POINTS_PER_PASS = 128
# A poor fit is reported only if one proposal gives this many draws. Below that, `ess` shows it.
_HEAVY_WEIGHT = 20.0
# A long tail raises the level by up to this factor, as far as this much more nominal time allows.
_MOST_RESERVE, _RESERVE_SECONDS = 3.0, 0.5
# The first draws are kept for judging their tails, up to so many rows and values.
_ROWS_KEPT, _VALUES_KEPT = 2_000, 100_000


class Resampling(SmcSampler):
    def __init__(self, trial: Trial, stream: Stream) -> None:
        proposal, target = trial.proposal, trial.proposal.target
        draws, self.cost = target.problem.job.draws, trial.cost
        if trial.has_long_tail:
            spare = _RESERVE_SECONDS / costs.seconds(draws * proposal.nanoseconds)
            self.cost = min(_MOST_RESERVE * trial.cost, trial.cost + spare)
        nanoseconds = self.cost * proposal.nanoseconds
        wanted = batch_draws(draws, nanoseconds, 4 * BATCH_SECONDS) * self.cost
        most = _VALUES_AT_ONCE // len(target.names)
        self.size = math.ceil(min(max(wanted, _POINTS_PER_PASS), most))
        super().__init__(target, proposal.start, self.size)
        self.proposal, self.stream = proposal, stream
        self.log_level = trial.log_mean_weight + math.log(self.cost)
        self.seconds = costs.seconds(draws * nanoseconds)
        self.undefined_in_trial = trial.undefined
        z = trial.z[resample(trial.weights, stream.at("checks").generator())]
        target.check_rounding(z)
        if not target.is_likely_unimodal:
            check_ridges(target, z)
        self.first = Tally.empty(*centre_and_unit(self.problem.space.constrain(z)))

    def batches(self, position: Position) -> Iterator[Batch]:
        problem, made = self.problem, position.draws
        tally = Tally(**position.checkpoint) if position.checkpoint else self.first
        quota = Quota(position, problem.job.draws, self.size / self.cost)
        for batch in problem.executor.in_order(self._batch, quota):
            z = batch.draws[: problem.job.draws - made]
            sources, log_weights = batch.checkpoint["sources"], batch.checkpoint["log_weights"]
            _, first, counts = np.unique(sources[: len(z)], return_index=True, return_counts=True)
            x = problem.space.constrain(z[first])
            tally, made = tally.after(z[first], x, counts, log_weights), made + len(z)
            yield Batch(z, batch.counts, vars(tally))

    def _batch(self, number: int) -> Batch:
        """Its checkpoint holds what the tally needs, and `batches` puts the tally in its place."""
        generator = self.stream.at("batch", number).generator()
        with naming(self.target), np.errstate(over="ignore"):
            z, log_weights, undefined = self.proposal.weigh(self.size, generator)
        counts = copies(log_weights - self.log_level, self.problem.job.draws, generator)
        sources = generator.permutation(np.repeat(np.arange(self.size), counts))
        undefined += 0 if number else self.undefined_in_trial
        accepted = int(np.count_nonzero(counts))
        totals = {"proposals": self.size, "accepted": accepted, "_undefined": undefined}
        return Batch(z[sources], totals, {"sources": sources, "log_weights": log_weights})

    def diagnose(self, position: Position) -> Findings:
        tally = Tally(**position.checkpoint)
        heaviest = softmax(tally.log_weights).max() * len(tally.log_weights) / self.cost
        sizes, harmed = tally.effective_sizes(), bool(heaviest > _HEAVY_WEIGHT)
        findings = self._common_findings(position, sizes, tally.first_draws, harmed)
        findings.diagnostics |= {"temperatures": 0, "steps_per_draw": round(self.cost, 2)}
        return findings


@dataclass(frozen=True)
class Tally:
    """What one batch hands to the next, for the diagnostics alone."""

    centre: Vector
    unit: Vector
    """Draws are measured from `centre` in these units, on the user's scale."""
    sums: Matrix
    """Rows of Σ k, Σ k·x, Σ k·x², and the same with k², over proposals with k copies each."""
    first_draws: Matrix
    """Distinct ones, on the unconstrained scale."""
    log_weights: Vector
    """Of the first proposals."""

    @staticmethod
    def empty(centre: Vector, unit: Vector) -> Tally:
        d = len(centre)
        return Tally(centre, unit, np.zeros((6, d)), np.empty((0, d)), np.empty(0))

    def after(self, z: Matrix, x: Matrix, copies: Indices, log_weights: Vector) -> Tally:
        """`z` and `x` are the distinct draws, on both scales. The weights are of all proposals."""
        scaled, k = (x - self.centre) / self.unit, copies.astype(float)
        powers = (np.ones_like(scaled), scaled, scaled**2)
        rows = min(_ROWS_KEPT, _VALUES_KEPT // len(self.centre))
        return replace(
            self,
            sums=self.sums + np.array([factor @ power for factor in (k, k**2) for power in powers]),
            first_draws=np.concatenate([self.first_draws, z[:rows]])[:rows],
            log_weights=np.concatenate([self.log_weights, log_weights])[:WEIGHTS_KEPT],
        )

    @np.errstate(all="ignore")
    def effective_sizes(self) -> Vector:
        """The copies of one proposal are a cluster, and clusters are independent."""
        count, total, squares, k2, k2_total, k2_squares = self.sums
        mean = total / count
        between = k2_squares - 2 * mean * k2_total + mean**2 * k2
        inflation = np.nan_to_num(between / (squares - mean * total), nan=1.0, posinf=1.0)
        # One heavy cluster pulls the mean to itself, and so would hide its own effect.
        sizes: Vector = count / np.maximum(inflation, k2 / count)
        return sizes
