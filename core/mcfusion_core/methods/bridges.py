"""`bm`, `ou` and `ou-approx`: the paper's Algorithms 1 and 2, recentred and up a tree."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from pydantic import JsonValue

from mcfusion_core import costs
from mcfusion_core.bridges.enclosed_potential import DEPTH, SUPPLIED_RADIUS
from mcfusion_core.bridges.factors import DrawSource, FromSuppliedDraws, uses_supplied_draws
from mcfusion_core.bridges.geometry import Method
from mcfusion_core.bridges.node import FusionNode
from mcfusion_core.bridges.recentring import recentred
from mcfusion_core.bridges.taylor_potential import NormalPotential
from mcfusion_core.bridges.tuner import Tuner
from mcfusion_core.errors import InvalidInput, Unsuitable, about
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.glm.bounds.capabilities import BoundedCurvature, ConvexLoss
from mcfusion_core.model import normalising
from mcfusion_core.model.capabilities import BoundedHessian, Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Executor, LocalExecutor, Quota, Task
from mcfusion_core.runtime.sampler import Findings, Sampler, batch_draws, enough_for
from mcfusion_core.runtime.streams import Stream

_PILOT_SECONDS = 0.3
_PILOT_DRAWS = 60


def plan(method: Method, problem: Problem) -> Sampler:
    _check_capabilities(method, problem)
    count = len(problem.descriptions)
    plain = [problem.product_of([index]) for index in range(count)]
    supplied = any(uses_supplied_draws(problem, index) for index in range(count))
    extended = problem.job.precondition and method != "ou-approx" and not supplied
    owned = [problem.descriptions[owner] for owner in problem.product.remote_factors]
    tree = extended and all(one.can(BoundedCurvature) for one in owned)
    tree &= not owned or problem.normal_besides_rows
    tree &= len(owned) in (0, count)
    tuner = Tuner(problem, method, staged=extended and method == "bm")

    def tuned(factors: Sequence[Product]) -> tuple[DrawSource, Sequence[Product]]:
        return tuner.best(list(enumerate(factors)), tree).source, factors

    options = []
    if extended and (tilted := recentred(problem, tuner.leaf)):
        with suppress(Unsuitable):
            options.append(tuned(tilted))
    # Recentring always helps log-concave shards, but may harm a factor with several modes.
    if not (options and owned):
        try:
            options.append(tuned(plain))
        except Unsuitable:
            if not options:
                _check_product(problem)
                raise
    source, factors = min(options, key=lambda option: option[0].nanoseconds)
    if not isinstance(source, FusionNode):
        return _Alone(problem, source)
    return _Fusion(problem, tuner, source, factors, plain)


def _check_capabilities(method: Method, problem: Problem) -> None:
    for owner in problem.product.remote_factors:
        one = problem.descriptions[owner]
        if method == "ou-approx":
            problem.require(owner, {ConvexLoss, Samplable}, "has no exact sampler")
        elif method == "ou" and one.can(BoundedCurvature):
            raise Unsuitable(
                "a logistic likelihood has exponential tails, so phi − phi_ou has no lower bound",
                one.path,
            )
        else:
            problem.require(
                owner, {BoundedCurvature, BoundedHessian}, "has no certified bounds on phi"
            )


def _check_product(problem: Problem) -> None:
    """No other method will help if the product itself is improper, so say that first."""
    if not problem.product.remote_factors:
        with suppress(Unsuitable), about("the product", "sub_posteriors"):
            BoxSampler.of(problem.product.closed_form, problem.search_seconds)


@dataclass(frozen=True)
class _BatchSpec:
    root: FusionNode
    stream: Stream
    rounds: int
    """In each batch."""
    proposals: int
    """In each round."""
    supply: float
    self_contained: bool
    """A worker that leads the batch can make its own draws, since there are no data."""


def _batch(executor: Executor, plan: _BatchSpec, number: int) -> Batch:
    executor = LocalExecutor() if plan.self_contained else executor
    draws, counts = [np.empty((0, len(plan.root.stage.proposal.frame.origin)))], Counter[str]()
    for turn in range(number * plan.rounds, (number + 1) * plan.rounds):
        first = turn * plan.proposals
        if (proposals := int(min(plan.proposals, plan.supply - first))) > 0:
            result = plan.root.attempt(executor, proposals, plan.stream.at(turn), first)
            draws.append(result.draws)
            counts.update(result.counts)
    return Batch(np.concatenate(draws), dict(counts))


class _Fusion(Sampler):
    def __init__(
        self,
        problem: Problem,
        tuner: Tuner,
        root: FusionNode,
        factors: Sequence[Product],
        plain: Sequence[Product],
    ) -> None:
        self.problem, self.tuner, self.factors, self.plain = problem, tuner, factors, plain
        self.guarantee = "approximate" if tuner.method == "ou-approx" else "exact"
        draws, predicted = problem.job.draws, root.rate
        self.supplies = {
            source.owner: problem.descriptions[source.owner].size - source.skipped
            for branch in root.branches
            if isinstance(source := branch.source, FromSuppliedDraws)
        }
        supply = min(self.supplies.values(), default=math.inf)
        portable = not problem.product.remote_factors and not self.supplies
        if not self.supplies:
            root = _after_pilot(problem, root, portable)
        elif draws + 2 * math.sqrt(draws) > supply * root.rate:
            raise Unsuitable(*self._shortage(supply, root.rate))
        self.seconds = costs.seconds(draws * root.nanoseconds)
        self.piloted = root.rate != predicted
        self.is_nested = len(root.stage.inputs) < len(factors)
        wanted = min(max(batch_draws(draws, root.nanoseconds) / root.rate, 64), supply)
        rounds = math.ceil(wanted / root.round_size)
        stream, proposals = problem.stream.at("round"), math.ceil(wanted / rounds)
        self.plan = _BatchSpec(
            root, stream, rounds, proposals, supply, portable and self.worker_led
        )
        self.findings = _describe_tree(problem, root, tuner.method, factors != plain)

    @property
    def worker_led(self) -> bool:
        return self.is_nested or super().worker_led

    def batches(self, position: Position) -> Iterator[Batch]:
        plan = self.plan
        each = plan.rounds * plan.proposals * plan.root.rate
        quota = Quota(position, self.problem.job.draws, each)
        for batch in self.problem.executor.pipeline(_batch, plan, quota, self.worker_led):
            if not batch.counts:
                raise InvalidInput(
                    *self._shortage(plan.supply, max(position.draws, 1) / plan.supply)
                )
            position = position.after(batch)
            yield batch

    def _shortage(self, supply: float, rate: float) -> tuple[str, str]:
        one = self.problem.descriptions[min(self.supplies, key=self.supplies.__getitem__)]
        more = enough_for(self.problem.job.draws) / rate - supply
        return (
            f"the supplied draws run out after about {supply * rate:,.0f} fused ones, so "
            f"{one.name} needs about {more:,.0f} more effective draws, or the job fewer `draws`",
            one.path,
        )

    def conclude(self, position: Position) -> Findings:
        """log Z from the observed rates, since P(accept) / Z has a closed form at every node."""
        if self.guarantee != "exact":
            return Findings()
        nodes = list(self.plan.root.nodes())
        log_z, variance = -math.fsum(node.log_constant for node in nodes), 0.0
        labels = Counter(x.label for node in nodes for x in (node.stage, *node.stage.earlier()))
        for label, copies in labels.items():
            kept, tried = (position.counts[f"_{count} {label}"] for count in ("kept", "tried"))
            log_z += copies * math.log(kept / tried)
            variance += copies**2 * (1 / kept - 1 / tried)
        bounded = self.problem.space.bounded
        if self.factors == self.plain and not bounded:
            return Findings(log_z=(log_z, math.sqrt(variance)))
        # The rates are for the factors as fused: tilted, and each with a share of the Jacobian.
        try:
            mass, noise = self._log_masses(self.factors)
            if bounded:
                return Findings(
                    log_z=normalising.log_z(self.problem, log_z + mass, variance + noise)
                )
            base, base_noise = self._log_masses(self.plain)
        except Unsuitable:
            return Findings()
        return Findings(log_z=(log_z + mass - base, math.sqrt(variance + noise + base_noise)))

    def _log_masses(self, products: Sequence[Product]) -> tuple[float, float]:
        """The sum of the logs of their integrals, and its variance."""
        total = variance = 0.0
        for product, copies in Counter(products).items():
            mass, noise = self.tuner.log_mass(self.tuner.leaf(products.index(product), product))
            total, variance = total + copies * mass, variance + copies**2 * noise
        return total, variance


def _describe_tree(problem: Problem, root: FusionNode, method: Method, recentred: bool) -> Findings:
    branches = [branch for node in root.nodes() for branch in node.branches]
    levels = _levels(root)
    diagnostics: dict[str, JsonValue] = {
        "T": root.duration,
        "expected_acceptance": root.acceptance,
        "recentred": recentred,
        "tree_levels": levels,
    }
    findings = Findings(diagnostics)
    findings.assumptions += [line for branch in branches for line in branch.source.assumptions]
    if method == "ou-approx":
        findings.warnings.append(
            "ou-approx omits the Q coin, so more draws do not remove its bias."
        )
    else:
        # The paper's Φ for Algorithm 2 includes half the trace of the fitted precision.
        diagnostics["Phi"] = [
            sum(coin.potential.floor + coin.potential.rates.sum() / 2 for _, coin in branch.coins)
            for branch in root.branches
        ]
    if any(
        not isinstance(coin.potential, NormalPotential) for b in branches for _, coin in b.coins
    ):
        within = (
            f", and within {SUPPLIED_RADIUS:g} standard deviations"
            if problem.any_can(BoundedHessian)
            else ""
        )
        findings.assumptions.append(
            f"The lower bound on phi is certified wherever a factor's density is above "
            f"exp(−{DEPTH:g}) times its peak{within}. Every phi evaluated was checked against it."
        )
    if recentred:
        findings.notes.append(
            "Recentring is on: the sub-posteriors were tilted to agree, by factors whose product "
            "is one."
        )
    if levels > 1:
        findings.notes.append(
            f"Fusion ran up a tree of {levels} levels. T and the counts are those of its root."
        )
    if any(root.stage.earlier()):
        findings.notes.append(
            "The rho test ran in stages, so `proposals` is an estimate of how many the whole test "
            "would have needed for as many passes."
        )
    if problem.any_can(SuppliesDraws) and not any(
        isinstance(b.source, FromSuppliedDraws) for b in branches
    ):
        findings.notes.append(
            "The supplied draws lack their share of the prior or of the Jacobian, so fresh ones "
            "were made from their log_density."
        )
    return findings


def _levels(node: FusionNode) -> int:
    below = (_levels(b.source) for b in node.branches if isinstance(b.source, FusionNode))
    return 1 + max(below, default=0)


def _after_pilot(problem: Problem, root: FusionNode, portable: bool) -> FusionNode:
    """Corrects the predicted rate by a short run, whose draws are thrown away."""
    affordable = _PILOT_SECONDS / costs.seconds(root.proposal_nanoseconds)
    proposals = int(min(_PILOT_DRAWS / root.rate, affordable, root.round_size))
    if not proposals:
        return root
    plan = _BatchSpec(root, problem.stream.at("pilot"), 1, proposals, math.inf, portable)
    pilot = problem.executor.run([Task(None, _batch, plan, 0)])[0]
    accepted, expected = len(pilot.draws), pilot.counts["proposals"] * root.acceptance
    if not expected or abs(accepted - expected) <= 4 * math.sqrt(expected) + 1:
        return root
    return replace(root, rate=min(1.0, root.rate * max(accepted, 1) / expected))


class _Alone(Sampler):
    """One sub-posterior is its own product."""

    guarantee = "exact"

    def __init__(self, problem: Problem, source: DrawSource) -> None:
        draws, one = problem.job.draws, problem.descriptions[0]
        if isinstance(source, FromSuppliedDraws):
            source = replace(source, skipped=0)
            if draws > one.size:
                more = f"{one.name} needs {draws - one.size:,} more effective draws"
                raise Unsuitable(f"{more}, or the job fewer `draws`", one.path)
        self.problem, self.source = problem, source
        self.seconds = costs.seconds(draws * source.nanoseconds)
        self.findings = Findings(
            assumptions=list(source.assumptions),
            notes=["There is one sub-posterior, so its own draws are the answer."],
        )

    def batches(self, position: Position) -> Iterator[Batch]:
        draws = self.problem.job.draws
        size = math.ceil(batch_draws(draws, self.source.nanoseconds))

        def batch(number: int) -> Batch:
            count = max(1, min(size, draws - number * size))
            first, stream = min(number * size, draws - 1), self.problem.stream.at("batch", number)
            task = Task(0, self.source.draw, count, stream, first)
            counts = dict.fromkeys(("proposals", "rho_accepted", "accepted"), count)
            return Batch(self.problem.executor.run([task])[0].draws, counts)

        return self.problem.executor.in_order(batch, Quota(position, draws, size))
