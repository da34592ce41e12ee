"""`envelope`: Algorithm 1 at T = 0, which is rejection sampling on the product itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from mcfusion_core import costs
from mcfusion_core.envelopes.convex import Envelope
from mcfusion_core.envelopes.intercepts import InterceptEnvelope
from mcfusion_core.envelopes.priors import split_prior
from mcfusion_core.envelopes.variances import VarianceEnvelope
from mcfusion_core.errors import Unsuitable, about
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.glm.bounds.capabilities import ConvexLoss, HasLevels
from mcfusion_core.glm.bounds.normal_blocks import LinearNormal, NormalSums
from mcfusion_core.groups.intercepts import BoundedIntercepts
from mcfusion_core.groups.sampled_effects import SampledEffectsLikelihood, SampledFactor
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.evidence import Constants
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Executor, Quota
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.sampler import Findings, Sampler, batch_draws, worth_a_round
from mcfusion_core.runtime.streams import Stream

# A pass over many rows is limited by memory, unless it serves this many points at once.
_POINTS_PER_PASS = 64
# A job that is predicted to take longer than this has a pilot, of so many draws or nominal seconds.
_UNPILOTED_SECONDS, _PILOT_DRAWS, _PILOT_SECONDS = 1.0, 60, 0.05


def plan(problem: Problem) -> Sampler:
    makers: dict[str, Callable[[Problem], Sampler]] = {
        "normal": _normal,
        "groups": _group_intercepts,
        "convex": _regression,
        "closed form": _ClosedForm,
    }
    make = makers[kind_of(problem)]
    with about("the product", "sub_posteriors"):
        return make(problem)


def kind_of(problem: Problem) -> Literal["normal", "groups", "convex", "closed form"]:
    """Raises `Unsuitable` if the product has no envelope."""
    owners = problem.product.remote_factors
    remote = [problem.descriptions[owner] for owner in owners]
    if problem.any_can(LinearNormal) and all(one.can(LinearNormal) for one in remote):
        return "normal"
    if remote and all(one.can(BoundedIntercepts) for one in remote):
        return "groups"
    for owner in owners:
        problem.require(owner, {ConvexLoss}, "has no certified envelope")
    if remote and not problem.normal_besides_rows:
        raise Unsuitable("a regression's envelope needs normal priors and no bounds")
    return "convex" if remote else "closed form"


class _Proposing(Protocol):
    """An envelope, tuned."""

    rate: float

    @property
    def log_mass(self) -> float:
        """Times the share of its tries that are accepted, this is the product's integral."""

    @property
    def nanoseconds(self) -> float:
        """For each accepted draw."""

    @property
    def planning_seconds(self) -> float: ...

    def attempt(self, executor: Executor, proposals: int, stream: Stream) -> Batch: ...


class _Rejection(Sampler):
    guarantee = "exact"

    def __init__(
        self,
        problem: Problem,
        envelope: _Proposing,
        findings: Findings,
        pass_nanoseconds: float = 0.0,
    ) -> None:
        """`pass_nanoseconds` is the cost of one point at the owners."""
        self.problem, self.findings, draws = problem, findings, problem.job.draws
        findings.diagnostics = {"expected_acceptance": envelope.rate} | findings.diagnostics
        self.seconds = costs.seconds(draws * envelope.nanoseconds)
        self.planning_seconds = envelope.planning_seconds
        least = costs.seconds(_POINTS_PER_PASS * pass_nanoseconds)
        if pass_nanoseconds:
            least = max(least, worth_a_round(draws, envelope.nanoseconds))
        self.per_batch = batch_draws(draws, envelope.nanoseconds, least)
        self.envelope = envelope
        if self.seconds > _UNPILOTED_SECONDS:
            self._pilot(envelope, pass_nanoseconds)

    def _pilot(self, envelope: _Proposing, pass_nanoseconds: float) -> None:
        """Corrects the predicted time by the counts of a short run, whose draws are thrown away."""
        problem, each = self.problem, envelope.nanoseconds * envelope.rate
        most, stream = _PILOT_SECONDS * 1e9 / each, problem.stream.at("pilot")
        enough = math.ceil(min(_PILOT_DRAWS / envelope.rate, most))
        # Far more proposals than predicted may need the rows, so a part is tried first.
        for proposals in sorted({min(math.ceil(most / 8), enough), enough, math.ceil(most)}):
            counts = envelope.attempt(problem.executor, proposals, stream).counts
            at_owners = counts.get("data_passes", 0) * pass_nanoseconds
            settled = counts["accepted"] > 10 and proposals >= enough
            if settled or at_owners * 1e-9 > _PILOT_SECONDS / 2:
                break
        # A run that was too short to expect a draw is no reason to think the rate higher.
        accepted = counts["accepted"] + min(1.0, proposals * envelope.rate)
        seconds = problem.job.draws * max(proposals * each, at_owners) * 1e-9 / accepted
        if seconds > 1.5 * self.seconds or (counts["accepted"] > 10 and seconds < self.seconds / 2):
            self.seconds, self.piloted = seconds, True

    def batches(self, position: Position) -> Iterator[Batch]:
        quota = Quota(position, self.problem.job.draws, self.per_batch)
        plan = self.envelope, quota, self.problem.stream
        return self.problem.executor.pipeline(_rejection_batch, plan, quota, self.worker_led)

    def conclude(self, position: Position) -> Findings:
        return rejection_evidence(self.problem, self.envelope.log_mass, position)


def rejection_evidence(problem: Problem, log_mass: float, position: Position) -> Findings:
    """From the envelope's mass, and the share of its tries that were accepted."""
    # A journal may be older than these counts.
    if not (kept := position.counts.get("_kept")):
        return Findings()
    tries = position.counts["_tries"]
    # The 1 keeps the error above zero when nothing was rejected.
    variance = (tries - kept + 1) / (tries * kept)
    return _evidence(problem, log_mass + math.log(kept / tries), variance)


def _evidence(problem: Problem, log_integral: float, variance: float) -> Findings:
    findings = Constants(problem).findings(log_integral, variance)
    return findings if findings.evidence else Findings()


def _rejection_batch(
    executor: Executor, plan: tuple[_Proposing, Quota, Stream], number: int
) -> Batch:
    envelope, quota, stream = plan
    proposals = quota.share(number) * quota.per_batch / envelope.rate
    batch = envelope.attempt(executor, math.ceil(proposals), stream.at("batch", number))
    usual = {"_tries": batch.counts["proposals"], "_kept": batch.counts["accepted"]}
    return replace(batch, counts={**usual, **batch.counts})


def _regression(problem: Problem) -> Sampler:
    product, executor = problem.product, problem.executor
    rows, start = problem.rows(product.remote_factors), _start(problem, problem.space.names)
    envelope = Envelope(
        product,
        executor,
        rows,
        product.start(start),
        problem.job.draws,
    )
    shards = [problem.descriptions[owner] for owner in product.remote_factors]
    if all(one.can(HasLevels) for one in shards):
        envelope.tabulate_levels(executor, problem.job.draws)
    findings = Findings({"distinct_rows": envelope.rows})
    if envelope.levels:
        findings.diagnostics["tabulated_levels"] = envelope.levels
    return _Rejection(problem, envelope, findings, envelope.pass_nanoseconds)


def _group_intercepts(problem: Problem) -> Sampler:
    sd = problem.descriptions[problem.product.remote_factors[0]].parameters[-1]
    prior = split_prior(problem, problem.product.closed_form, [sd])
    envelope = InterceptEnvelope(problem, prior, _start(problem, prior.coefficients.space.names))
    findings = Findings({"knots": len(envelope.knots)}, envelope.assumptions)
    return _Rejection(problem, envelope, findings, envelope.evaluation_nanoseconds)


def _start(problem: Problem, names: Sequence[str]) -> Vector:
    return np.array([problem.specification.typical.get(name, 0.0) for name in names])


def _normal(problem: Problem) -> Sampler:
    owners = [index for index, one in enumerate(problem.descriptions) if one.can(LinearNormal)]
    sums, sampled = zip(*problem.executor.ask(owners, SumSquares()), strict=True)
    others = (one.closed_form for one in problem.descriptions if not one.can(LinearNormal))
    rest = Density.sum([problem.common, *(form.on(problem.space) for form in others if form)])
    factors: Sequence[SampledFactor] = max(sampled, key=len)
    used = {name for share in sums for block in share.blocks for name in block.loadings}
    used.update(name for one in factors for name in one.factor.sds)
    prior = split_prior(problem, rest, [name for name in problem.space.names if name in used])
    envelope = VarianceEnvelope(problem, prior, sums, factors)
    findings = Findings({"boxes": len(envelope.lower)}, envelope.assumptions)
    return _Rejection(problem, envelope, findings)


@dataclass(frozen=True)
class SumSquares(Request[LinearNormal, tuple[NormalSums, Sequence[SampledFactor]]]):
    """For a normal model, a scatter matrix within groups, and one of the groups' means for each
    size of group. A size that only one group has reveals its means, and so a group of one row."""

    def answer(self, owner: LinearNormal) -> tuple[NormalSums, Sequence[SampledFactor]]:
        if isinstance(owner, SampledEffectsLikelihood) and owner.leads:
            return owner.normal_sums(), owner.factors
        return owner.normal_sums(), ()


class _ClosedForm(Sampler):
    guarantee = "exact"

    def __init__(self, problem: Problem) -> None:
        self.problem, draws = problem, problem.job.draws
        sampler = BoxSampler.of(problem.product.closed_form, problem.search_seconds)
        self.seconds = costs.seconds(draws * sampler.nanoseconds)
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

    def conclude(self, position: Position) -> Findings:
        proper = self.guarantee == "exact"
        return _evidence(self.problem, *self.plan[0].log_mass()) if proper else Findings()


def _closed_form_batch(
    executor: Executor, plan: tuple[BoxSampler, int, Stream], number: int
) -> Batch:
    sampler, size, stream = plan
    draws, rejected = sampler.draw_counting(size, stream.at("batch", number).generator())
    return Batch(
        draws, {"proposals": size + rejected, "rho_accepted": size + rejected, "accepted": size}
    )
