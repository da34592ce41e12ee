"""`envelope`: Algorithm 1 at T = 0, which is rejection sampling on the product itself."""

from __future__ import annotations

import math
from collections.abc import Iterator

from mcfusion_core.errors import Unsuitable, about
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.glm.capabilities import ConvexLoss
from mcfusion_core.glm.envelope import Envelope
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Executor, Quota
from mcfusion_core.runtime.sampler import Findings, Sampler, batch_draws
from mcfusion_core.runtime.streams import Stream

# A pass over many rows is limited by memory, unless it serves this many points at once.
_POINTS_PER_PASS = 64


def plan(problem: Problem) -> Sampler:
    product = problem.product
    for owner in product.remote_factors:
        problem.require(owner, {ConvexLoss}, "has no certified envelope")
    if product.remote_factors and not problem.normal_besides_rows:
        raise Unsuitable("a regression's envelope needs normal priors and no bounds")
    with about("the product", "sub_posteriors"):
        return _Regression(problem) if product.remote_factors else _ClosedForm(problem)


class _Regression(Sampler):
    guarantee = "exact"

    def __init__(self, problem: Problem) -> None:
        self.problem, draws = problem, problem.job.draws
        envelope = Envelope(
            problem.product, problem.executor, problem.rows(problem.product.remote_factors)
        )
        envelope.sharpen(problem.executor, draws)
        self.seconds = draws * envelope.nanoseconds * 1e-9
        pass_seconds = _POINTS_PER_PASS * envelope.pass_nanoseconds * 1e-9
        self.per_batch = batch_draws(draws, envelope.nanoseconds, pass_seconds)
        self.plan = envelope, math.ceil(self.per_batch / envelope.rate), problem.stream
        self.findings = Findings(
            {"expected_acceptance": envelope.rate, "distinct_rows": envelope.rows}
        )

    def batches(self, position: Position) -> Iterator[Batch]:
        quota = Quota(position, self.problem.job.draws, self.per_batch)
        return self.problem.executor.pipeline(_regression_batch, self.plan, quota, self.worker_led)


def _regression_batch(executor: Executor, plan: tuple[Envelope, int, Stream], number: int) -> Batch:
    envelope, proposals, stream = plan
    return envelope.attempt(executor, proposals, stream.at("batch", number))


class _ClosedForm(Sampler):
    guarantee = "exact"

    def __init__(self, problem: Problem) -> None:
        self.problem, draws = problem, problem.job.draws
        sampler = BoxSampler.of(problem.product.closed_form)
        self.seconds = draws * sampler.nanoseconds * 1e-9
        self.per_batch = math.ceil(batch_draws(draws, sampler.nanoseconds))
        self.plan = sampler, self.per_batch, problem.stream
        self.findings = Findings(assumptions=sampler.assumptions)
        if problem.any_can(SuppliesDraws):
            self.findings.notes.append(
                "The supplied draws were not used: the product was drawn from their log_density."
            )

    def batches(self, position: Position) -> Iterator[Batch]:
        quota = Quota(position, self.problem.job.draws, self.per_batch)
        return self.problem.executor.pipeline(_closed_form_batch, self.plan, quota, self.worker_led)


def _closed_form_batch(
    executor: Executor, plan: tuple[BoxSampler, int, Stream], number: int
) -> Batch:
    sampler, size, stream = plan
    draws, rejected = sampler.draw_counting(size, stream.at("batch", number).generator())
    return Batch(
        draws, {"proposals": size + rejected, "rho_accepted": size + rejected, "accepted": size}
    )
