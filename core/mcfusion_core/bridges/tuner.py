"""Chooses T and the tree, from the closed form of the acceptance rate and from pilot draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from scipy.special import logsumexp

from mcfusion_core.bridges.coin import tuned_coin
from mcfusion_core.bridges.factors import Factor, Shape, leaf, log_mass
from mcfusion_core.bridges.geometry import Geometry, Method, geometry
from mcfusion_core.bridges.node import Branch, FusionNode
from mcfusion_core.bridges.proposal import Proposal
from mcfusion_core.bridges.sources import FromExpression, FromSuppliedDraws
from mcfusion_core.errors import Unsuitable, about
from mcfusion_core.expressions.density import Density
from mcfusion_core.glm.capabilities import BoundedCurvature
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.runtime.executor import Task

R = TypeVar("R")
Leaves = Sequence[tuple[int, Product]]

# More factors than this are never worth one flat fusion, if a tree can be had.
_MAX_FLAT = 8
# A flat fusion with this rate is not beaten by two levels of coins.
_UNBEATABLE = 0.045
_PILOT = 400
_LEAST_LOG_RATE = -600.0


class Tuner:
    """Remembers its work, so that copies of a sub-posterior cost one."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.stream = problem.stream.at("tuning")
        self._memory: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, work: Callable[[], R]) -> R:
        if key not in self._memory:
            self._memory[key] = work()
        result: R = self._memory[key]
        return result

    def leaf(self, index: int, product: Product) -> Factor:
        key = product, index if self.problem.descriptions[index].can(SuppliesDraws) else None
        stream = self.stream.at("leaf", index)
        return self._once(("leaf", key), lambda: leaf(self.problem, index, product, stream))

    def log_mass(self, factor: Factor) -> tuple[float, float]:
        """With the variance of the estimate."""
        if isinstance(factor.source, FromExpression):
            return factor.source.sampler.log_mass()
        return self._log_mass(factor.product, factor.shape)

    def _log_mass(self, product: Product, shape: Shape) -> tuple[float, float]:
        stream = self.stream.at("mass", *product.remote_factors)
        return self._once(("mass", product), lambda: log_mass(self.problem, product, shape, stream))

    def best(self, leaves: Leaves, tree: bool) -> Factor:
        """The cheapest way to draw from the product of these leaves."""
        if len(leaves) == 1:
            return self.leaf(*leaves[0])
        key = "best", tree, tuple(product for _, product in leaves)
        return self._once(key, lambda: self._best(leaves, tree))

    def _best(self, leaves: Leaves, tree: bool) -> Factor:
        def flat() -> Factor:
            return self._fuse([([one], self.leaf(*one)) for one in leaves])

        if not tree or len(leaves) == 2:
            return flat()
        options = [flat()] if len(leaves) <= _MAX_FLAT else []
        if not any(
            isinstance(x.source, FusionNode) and x.source.rate > _UNBEATABLE for x in options
        ):
            middle = (len(leaves) + 1) // 2
            halves = leaves[:middle], leaves[middle:]
            # A half's φ may be unbounded, or beyond bounding, where its factors' are not.
            with suppress(Unsuitable):
                options.append(self._fuse([(half, self.best(half, tree)) for half in halves]))
        return min(options or [flat()], key=lambda factor: factor.source.nanoseconds)

    def _fuse(self, parts: Sequence[tuple[Leaves, Factor]]) -> Factor:
        problem, factors = self.problem, [factor for _, factor in parts]
        geometries = [self._geometry(*part) for part in parts]
        product = Product(
            Density.sum([factor.product.closed_form for factor in factors]),
            tuple(owner for factor in factors for owner in factor.product.remote_factors),
        )
        shape = Shape.product([factor.shape for factor in factors], problem.space.names)
        log_z = None
        if self.method != "ou-approx":
            masses = (self.log_mass(factor)[0] for factor in factors)
            log_z = self._log_mass(product, shape)[0] - math.fsum(masses)
        node, log_rho = self._tune_duration(factors, geometries, log_z)
        branches = tuple(
            self._branch(leaves, factor, own, node.duration)
            for (leaves, factor), own in zip(parts, geometries, strict=True)
        )
        coins = [sum(coin.nanoseconds for _, coin in branch.coins) for branch in branches]
        cost = _proposal_nanoseconds(factors, coins, math.exp(log_rho), node.rate)
        node = replace(node, label=len(self._memory), branches=branches, proposal_nanoseconds=cost)
        self._memory["node", node.label] = None
        return Factor(product, node, shape)

    def _tune_duration(
        self, factors: Sequence[Factor], geometries: Sequence[Geometry], log_z: float | None
    ) -> tuple[FusionNode, float]:
        """A node with no branches yet, and the log of its ρ rate."""
        space, generator = self.problem.space, self.stream.at("rho").generator()
        pilot = [
            factor.shape.frame(space.names).to_z(
                generator.standard_normal((_PILOT, space.dimension))
            )
            for factor in factors
        ]
        floor = math.fsum(one.floor for one in geometries)
        if self.problem.job.T:
            durations = np.array([self.problem.job.T])
        elif log_z is None:
            durations = np.median([one.widths**2 for one in geometries]) * 2.0 ** np.arange(-5, 5)
        else:
            # The rate peaks here, and shorter bridges are cheaper.
            peak = (len(factors) - 1) * space.dimension / (-2 * floor)
            durations = peak * 2.0 ** (np.arange(-9, 2) / 3)
        options = []
        for duration in durations.tolist():
            proposal = Proposal(
                [g.frame for g in geometries], [g.rates for g in geometries], duration
            )
            log_rate = log_rho = logsumexp(proposal.weigh(pilot)[0]) - math.log(_PILOT)
            if log_z is not None:
                log_rate = min(0.0, log_z + proposal.log_constant + duration * floor)
                log_rho = max(log_rho, log_rate)
            rate = math.exp(max(log_rate, _LEAST_LOG_RATE))
            coins = [_rough_coin_nanoseconds(one, duration) for one in geometries]
            cost = _proposal_nanoseconds(factors, coins, math.exp(log_rho), rate)
            options.append((FusionNode(0, (), duration, proposal, rate, cost), log_rho))
        if log_z is None:
            # With no coin, a shorter T is less biased: take the shortest that is not much slower.
            fastest = max(node.rate for node, _ in options)
            return next(option for option in options if option[0].rate >= fastest / 4)
        if any(isinstance(factor.source, FromSuppliedDraws) for factor in factors):
            return max(options, key=lambda option: option[0].rate)
        return min(options, key=lambda option: option[0].nanoseconds)

    def _geometry(self, leaves: Leaves, factor: Factor) -> Geometry:
        problem, product = self.problem, factor.product
        first = problem.descriptions[leaves[0][0]]
        rows = problem.rows(product.remote_factors) if first.can(BoundedCurvature) else None
        question = product, factor.shape, rows, self.method, problem.job.precondition
        task = Task(
            leaves[0][0] if len(leaves) == 1 else None, geometry, *question, problem.search_seconds
        )
        with about(first.name, first.path, fatal=False):
            return self._once(("geometry", product), lambda: problem.executor.run([task])[0])

    def _branch(self, leaves: Leaves, factor: Factor, own: Geometry, duration: float) -> Branch:
        first = self.problem.descriptions[leaves[0][0]]
        owner, private = (
            leaves[0][0] if len(leaves) == 1 else None,
            bool(factor.product.remote_factors),
        )
        tasks = [
            Task(owner, tuned_coin, block.potential, duration, block.widths) for block in own.blocks
        ]
        with about(first.name, first.path, fatal=False):
            key = "coins", factor.product, duration
            coins = self._once(key, lambda: self.problem.executor.run(tasks))
        columns = (block.columns for block in own.blocks)
        return Branch(
            factor.source, own.frame, tuple(zip(columns, coins, strict=True)), owner, private
        )


def _rough_coin_nanoseconds(own: Geometry, duration: float) -> float:
    spans = (duration * float((block.widths**-2).sum()) for block in own.blocks)
    return sum(
        block.potential.nanoseconds(max(1, span), span)
        for block, span in zip(own.blocks, spans, strict=True)
    )


def _proposal_nanoseconds(
    factors: Sequence[Factor], coins: Sequence[float], rho: float, rate: float
) -> float:
    """Later coins are flipped only for proposals that survive the earlier ones."""
    d = len(factors[0].shape.mean)
    survival = (rate / max(rho, rate)) ** (np.arange(len(coins)) / len(coins))
    drawing = sum(factor.source.nanoseconds + d**2 for factor in factors) + 4
    return drawing + rho * (8 * d + float(survival @ (np.array(coins) + 6 * d)))
