"""`consensus`: the precision-weighted average of draws (Scott et al. 2016), for comparison."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from mcfusion_core.crew import Quota, Task
from mcfusion_core.errors import Unsuitable, about
from mcfusion_core.events import Batch, Position
from mcfusion_core.frames import whitening
from mcfusion_core.fusion.factors import Factor, drawn, leaf
from mcfusion_core.fusion.sources import FromShard, FromStock, FromUser
from mcfusion_core.problem import Problem
from mcfusion_core.sampler import BATCH_SECONDS, Findings, Sampler

_PILOT = 2_000
_VALUES_AT_ONCE = 2**22


def plan(problem: Problem) -> Sampler:
    return _Consensus(problem)


class _Consensus(Sampler):
    guarantee = "approximate"

    def __init__(self, problem: Problem) -> None:
        self.problem, space = problem, problem.space
        self.factors = [_factor(problem, index) for index in range(len(problem.descriptions))]
        precisions = [factor.shape.precision for factor in self.factors]
        root = whitening(np.sum(precisions, axis=0), space.names)
        self.weights = [precision @ root @ root.T for precision in precisions]
        self.seconds = problem.job.draws * sum(x.source.nanoseconds for x in self.factors) * 1e-9
        self.findings = Findings(
            warnings=["Consensus is right only if every sub-posterior is Gaussian."]
        )

    def batches(self, position: Position) -> Iterator[Batch]:
        problem, draws = self.problem, self.problem.job.draws
        fitting = _VALUES_AT_ONCE // (len(self.factors) * problem.space.dimension)
        size = math.ceil(max(1, min(fitting, draws * min(1, 10 * BATCH_SECONDS / self.seconds))))
        centre = self.factors[0].shape.mean

        def batch(number: int) -> Batch:
            # Batches past the last may be in flight, and must stay within a supplied stock.
            first = min(number * size, draws - 1)
            count, stream = min(size, draws - first), problem.stream.at("batch", number)
            parts = problem.crew.run(
                [
                    Task(factor.source.draw, (count, stream.at(owner), first), owner)
                    for owner, factor in enumerate(self.factors)
                ]
            )
            shares = ((x.draws - centre) @ w for x, w in zip(parts, self.weights, strict=True))
            return Batch(centre + sum(shares), {"proposals": count, "accepted": count})

        return problem.crew.in_order(batch, Quota(position, draws, size))


def _factor(problem: Problem, index: int) -> Factor:
    one, product = problem.descriptions[index], problem.product_of([index])
    stream = problem.stream.at("tuning", index)
    with about(one.name, one.path, fatal=False):
        if one.abilities & {"supply", "sample"} and not problem.job.prior:
            # As it is practised: the draws as they come, with no regard for a Jacobian.
            if "supply" in one.abilities and one.size >= problem.job.draws:
                return drawn(
                    problem, index, product, FromStock(index, problem.space, 0), one.size, stream
                )
            if "sample" in one.abilities:
                return drawn(
                    problem, index, product, FromUser(index, problem.space), _PILOT, stream
                )
        if "supply" in one.abilities and not problem.job.prior:
            raise Unsuitable(f"needs {problem.job.draws - one.size:,} more effective draws")
        factor = leaf(problem, index, product, stream)
        if isinstance(factor.source, FromShard) and factor.source.nanoseconds * _PILOT < 1e10:
            return drawn(problem, index, product, factor.source, _PILOT, stream)
        return factor
