"""`smc` with no temperatures and no moves: fresh proposals, each copied according to its weight."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import softmax

from mcfusion_core import costs
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Quota
from mcfusion_core.runtime.sampler import BATCH_SECONDS, batch_draws
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.diagnostics import centre_and_unit
from mcfusion_core.smc.proposals.importance import Trial, copies
from mcfusion_core.smc.samplers.findings import RunRecord
from mcfusion_core.smc.samplers.particles import resample
from mcfusion_core.smc.samplers.sampler import SmcSampler, naming
from mcfusion_core.smc.samplers.tally import Tally
from mcfusion_core.smc.search.tails import check_ridges

# Limits the memory of one batch.
_VALUES_AT_ONCE = 2**21
# A pass over many rows is limited by memory, unless it serves this many points at once.
_POINTS_PER_PASS = 128
# A poor fit is reported only if one proposal gives this many draws. Below that, `ess` shows it.
_HEAVY_WEIGHT = 20.0
# A long tail raises the level by up to this factor, as far as this much more nominal time allows.
_MOST_RESERVE, _RESERVE_SECONDS = 3.0, 0.5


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
            yield Batch(z, batch.counts, tally.checkpoint())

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

    def record(self, position: Position) -> RunRecord:
        tally = Tally(**position.checkpoint)
        diagnostics = {"temperatures": 0, "steps_per_draw": round(self.cost, 2)}
        sizes, weights = tally.effective_sizes(), softmax(tally.log_weights)
        heavy = bool(weights.max() * len(weights) > _HEAVY_WEIGHT * self.cost)
        return RunRecord(
            sizes, tally.log_weights, tally.first_draws, diagnostics, poor_fit_matters=heavy
        )
