"""Chooses T and the tree, from the closed form of the acceptance rate and from pilot draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mcfusion_core.bridges.coin import tuned_coin
from mcfusion_core.bridges.factors import (
    Factor,
    FromExpression,
    FromSuppliedDraws,
    Shape,
    leaf,
    log_mass,
)
from mcfusion_core.bridges.geometry import Geometry, Method, geometry
from mcfusion_core.bridges.node import Branch, FusionNode
from mcfusion_core.bridges.rho_forecast import RhoForecast, Start, staged_test, whole_test
from mcfusion_core.costs import Work
from mcfusion_core.errors import Unsuitable, about
from mcfusion_core.expressions.density import Density
from mcfusion_core.glm.bounds.capabilities import BoundedCurvature
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.problem import Problem, Product
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.executor import Task

R = TypeVar("R")
Leaves = Sequence[tuple[int, Product]]

# More parts than this are never worth one fusion, if a tree can be had.
_MAX_PARTS = 8
# A flat fusion with this rate is not beaten by two levels of coins.
_UNBEATABLE = 0.045
# The most that Algorithm 1 accepts of a pair of equal normals, for each dimension.
_PAIR_RATE = 0.43
_LEAST_LOG_RATE = -600.0


class Tuner:
    """Remembers its work, so that copies of a sub-posterior cost one."""

    def __init__(self, problem: Problem, method: Method, staged: bool) -> None:
        """`staged` lets the ρ test go in stages, which needs Brownian bridges."""
        self.problem, self.method, self.staged = problem, method, staged
        self.stream = problem.stream.at("tuning")
        self._memory: dict[Hashable, Any] = {}
        self._labels = itertools.count()

    def _once(self, key: Hashable, work: Callable[[], R]) -> R:
        if key not in self._memory:
            self._memory[key] = work()
        result: R = self._memory[key]
        return result

    def leaf(self, index: int, product: Product) -> Factor:
        key = product, index if self.problem.descriptions[index].can(SuppliesDraws) else None
        stream = self.stream.at("leaf", index)
        factor = self._once(("leaf", key), lambda: leaf(self.problem, index, product, stream))
        return replace(factor, indices=(index,))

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
            return self._fuse([self.leaf(*one) for one in leaves])

        if not tree or len(leaves) == 2:
            return flat()
        options = [flat()] if len(leaves) <= _MAX_PARTS else []
        if options and self._unbeatable(options[0]):
            return options[0]
        parts = _halved([leaves])
        while len(parts) < len(leaves) and len(parts) <= (_MAX_PARTS if self.staged else 2):
            # A part's φ may be unbounded, or beyond bounding, where its factors' are not.
            with suppress(Unsuitable):
                options.append(self._fuse([self.best(part, tree) for part in parts]))
            parts = _halved(parts)
        return min(options or [flat()], key=lambda factor: factor.source.nanoseconds)

    def _unbeatable(self, flat: Factor) -> bool:
        """Whether it would be a waste to tune any tree over the same leaves."""
        node = flat.source
        assert isinstance(node, FusionNode)
        if not self.staged:
            return node.rate > _UNBEATABLE
        drawing = sum(branch.source.nanoseconds for branch in node.branches)
        # A tree of two levels draws every leaf about this often, if both are pairs.
        return node.nanoseconds < drawing / _PAIR_RATE ** (2 * self.problem.space.dimension)

    def _fuse(self, factors: Sequence[Factor]) -> Factor:
        problem, starts = self.problem, [Start(x, self._geometry(x)) for x in factors]
        product = Product(
            Density.sum([factor.product.closed_form for factor in factors]),
            tuple(owner for factor in factors for owner in factor.product.remote_factors),
        )
        shape = Shape.product([factor.shape for factor in factors], problem.space.names)
        floor = math.fsum(start.bridges.floor for start in starts)
        durations = self._durations(starts, floor)
        if self.staged and len(starts) <= _MAX_PARTS:
            test, constants = staged_test(starts, durations)
        else:
            test, constants = whole_test(starts, durations, self.stream.at("rho").generator())
        constants, log_rates = constants + durations * floor, test.log_rates
        if self.method != "ou-approx":
            masses = (self.log_mass(factor)[0] for factor in factors)
            log_z = self._log_mass(product, shape)[0] - math.fsum(masses)
            log_rates = log_z + constants - test.log_earlier
        rates = np.exp(log_rates.clip(_LEAST_LOG_RATE, 0))
        choice = self._choose(test, rates)
        duration, rate = float(durations[choice]), float(rates[choice])
        branches = tuple(self._branch(*start, duration) for start in starts)
        coins = [sum(coin.nanoseconds for _, coin in branch.coins) for branch in branches]
        stage = test.stage(choice, label=str(next(self._labels)))
        cost = _proposal_nanoseconds(test, choice, coins, rate)
        node = FusionNode(stage, branches, duration, float(constants[choice]), rate, cost)
        return Factor(product, node, shape, tuple(i for x in factors for i in x.indices))

    def _durations(self, starts: Sequence[Start], floor: float) -> Vector:
        if self.problem.job.T:
            return np.array([self.problem.job.T], dtype=float)
        if self.method == "ou-approx":
            return np.median([x.bridges.widths**2 for x in starts]).item() * 2.0 ** np.arange(-5, 5)
        # The rate peaks here, and shorter bridges are cheaper.
        peak = (len(starts) - 1) * self.problem.space.dimension / (-2 * floor)
        return peak * 2.0 ** (np.arange(-9, 2) / 3)

    def _choose(self, test: RhoForecast, rates: Vector) -> int:
        """The index of the best duration."""
        if self.method == "ou-approx":
            # With no coin, a shorter T is less biased: take the shortest that is not much slower.
            return int((rates >= rates.max() / 4).argmax())
        if any(isinstance(start.factor.source, FromSuppliedDraws) for start in test.starts):
            return int(rates.argmax())
        costs = []
        for k, duration in enumerate(test.durations.tolist()):
            coins = [_rough_coin_nanoseconds(start.bridges, duration) for start in test.starts]
            costs.append(math.log(_proposal_nanoseconds(test, k, coins, rates[k])))
        return int((costs - np.log(rates)).argmin())

    def _geometry(self, factor: Factor) -> Geometry:
        problem, product = self.problem, factor.product
        first = problem.descriptions[factor.indices[0]]
        rows = problem.rows(product.remote_factors) if first.can(BoundedCurvature) else None
        settings = self.method, problem.job.precondition, problem.search_seconds
        task = Task(factor.owner, geometry, product, factor.shape, rows, *settings)
        return self._run_once(("geometry", product), factor, [task])[0]

    def _branch(self, factor: Factor, bridges: Geometry, duration: float) -> Branch:
        owner, blocks = factor.owner, bridges.blocks
        tasks = [Task(owner, tuned_coin, x.potential, duration, x.widths) for x in blocks]
        tuned = self._run_once(("coins", factor.product, duration), factor, tasks)
        coins = tuple((block.columns, coin) for block, coin in zip(blocks, tuned, strict=True))
        coin_owner = owner if factor.product.remote_factors else None
        return Branch(factor.source, bridges.frame, coins, coin_owner)

    def _run_once(self, key: Hashable, factor: Factor, tasks: Sequence[Task[R]]) -> list[R]:
        first = self.problem.descriptions[factor.indices[0]]
        with about(first.name, first.path, fatal=False):
            return self._once(key, lambda: self.problem.executor.run(tasks))


def _halved(parts: Sequence[Leaves]) -> list[Leaves]:
    halves = ((part[: (len(part) + 1) // 2], part[(len(part) + 1) // 2 :]) for part in parts)
    return [half for pair in halves for half in pair if half]


def _rough_coin_nanoseconds(geometry: Geometry, duration: float) -> float:
    spans = (duration * float((block.widths**-2).sum()) for block in geometry.blocks)
    return sum(
        block.potential.nanoseconds(max(1, 2 * span), 1.5 * span)
        for block, span in zip(geometry.blocks, spans, strict=True)
    )


def _proposal_nanoseconds(
    test: RhoForecast, choice: int, coins: Sequence[float], rate: float
) -> float:
    """Later coins are flipped only for proposals that survive the earlier ones."""
    point = Work(values=len(test.starts[0].bridges.rates)).nanoseconds
    rho = max(test.rates[choice], rate)
    survival = (rate / rho) ** (np.arange(len(coins)) / len(coins))
    return float(test.nanoseconds[choice] + rho * (point + survival @ (np.array(coins) + point)))
