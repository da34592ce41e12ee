"""`consensus`: the precision-weighted average of draws (Scott et al. 2016), for comparison."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mcfusion_core import costs
from mcfusion_core.bridges.factors import (
    Factor,
    FromShard,
    FromSuppliedDraws,
    FromUser,
    drawn,
    leaf,
)
from mcfusion_core.errors import InvalidInput, Unsuitable, about
from mcfusion_core.methods import smc
from mcfusion_core.model.capabilities import Samplable, SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.whitening import whitening
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Quota, Task
from mcfusion_core.runtime.sampler import BATCH_SECONDS, Findings, Sampler
from mcfusion_core.text import listed, quoted

# Draws from which a sub-posterior's precision, and so its weight, is estimated.
_PILOT = 2_000
# Below this acceptance rate, smc is quicker than a shard's exact sampler.
_MIN_ACCEPTANCE = 0.02
# Limits the memory of one batch, over all sub-posteriors.
_VALUES_AT_ONCE = 2**22


def plan(problem: Problem) -> Sampler:
    return _Consensus(problem)


class _Consensus(Sampler):
    guarantee = "approximate"

    def __init__(self, problem: Problem) -> None:
        self.problem, draws = problem, problem.job.draws
        self.exact: dict[int, Factor] = {}
        self.tempered: dict[int, Sampler] = {}
        self.smc_warnings: dict[int, list[str]] = {}
        for index, one in enumerate(problem.descriptions):
            if factor := _factor(problem, index):
                self.exact[index] = factor
            else:
                with _as_unsuitable(one):
                    self.tempered[index] = smc.plan(_only(problem, index), f"{one.name} by itself")
        self.seconds = costs.seconds(draws * sum(x.source.nanoseconds for x in self.exact.values()))
        self.seconds += sum(sampler.seconds for sampler in self.tempered.values())
        self.findings = Findings(
            warnings=["Consensus is right only if every sub-posterior is Gaussian."]
        )
        if names := [problem.descriptions[index].name for index in self.tempered]:
            self.findings.notes.append(
                f"The draws of {listed(names)} come from smc, as no exact sampler is quick."
            )

    def _tempered_draws(self, index: int) -> Matrix:
        sampler, position, pieces = self.tempered[index], Position(), []
        with _as_unsuitable(self.problem.descriptions[index]):
            batches = sampler.batches(position)
            while position.draws < self.problem.job.draws:
                batch = next(batches)
                position = position.after(batch)
                pieces.append(batch.draws)
        self.smc_warnings[index] = sampler.findings.warnings + sampler.conclude(position).warnings
        # Neighbouring particles may share an ancestor.
        return (
            self.problem.stream.at("order", index).generator().permutation(np.concatenate(pieces))
        )

    def batches(self, position: Position) -> Iterator[Batch]:
        problem, draws, names = self.problem, self.problem.job.draws, self.problem.space.names
        fitting = _VALUES_AT_ONCE // (len(problem.descriptions) * len(names))
        size = math.ceil(max(1, min(fitting, draws * min(1, 10 * BATCH_SECONDS / self.seconds))))
        centre = next((factor.shape.mean for factor in self.exact.values()), None)
        precision = sum(factor.shape.precision for factor in self.exact.values())
        # Those from smc are made all at once, and only their weighted sum is kept.
        ready = np.zeros((draws if self.tempered else 0, len(names)))
        for index in self.tempered:
            z = self._tempered_draws(index)
            centre = z.mean(0) if centre is None else centre
            root = whitening(np.atleast_2d(np.cov(z.T)), names)
            precision = precision + root @ root.T
            ready += (z - centre) @ root @ root.T
        assert centre is not None
        root = whitening(np.asarray(precision), names)

        def batch(number: int) -> Batch:
            # Batches past the last may be in flight, and must stay within the supplied draws.
            first = min(number * size, draws - 1)
            count, stream = min(size, draws - first), problem.stream.at("batch", number)
            tasks = [
                Task(owner, factor.source.draw, count, stream.at(owner), first)
                for owner, factor in self.exact.items()
            ]
            weighted = ready[first : first + count] if self.tempered else 0
            for part, factor in zip(problem.executor.run(tasks), self.exact.values(), strict=True):
                weighted = weighted + (part.draws - centre) @ factor.shape.precision
            return Batch(centre + weighted @ root @ root.T, {"proposals": count, "accepted": count})

        return problem.executor.in_order(batch, Quota(position, draws, size))

    def interim(self, position: Position) -> Findings | None:
        if not (self.tempered and position.draws):
            return None
        warnings = []
        for index in self.tempered:
            if index not in self.smc_warnings:  # The job was resumed after its last batch.
                self._tempered_draws(index)
            name = quoted(self.problem.descriptions[index].name)
            warnings += [f"From smc on {name}: {text}" for text in self.smc_warnings[index]]
        return Findings(warnings=warnings)


def _only(problem: Problem, index: int) -> Problem:
    return replace(problem, only=index, stream=problem.stream.at("only", index))


@contextmanager
def _as_unsuitable(one: Description) -> Iterator[None]:
    """A sub-posterior that cannot be drawn by itself rules out this method, but not the job."""
    try:
        yield
    except InvalidInput as error:
        raise Unsuitable(error.message, one.path) from error


def _factor(problem: Problem, index: int) -> Factor | None:
    """None if there is no exact sampler, or only a slow one."""
    one, product = problem.descriptions[index], problem.product_of([index])
    stream = problem.stream.at("tuning", index)
    drawn_from = partial(drawn, problem, index, product, stream=stream)
    with about(one.name, one.path, fatal=False):
        if one.can(SuppliesDraws, Samplable) and not problem.job.prior:
            # As it is practised: the draws as they come, with no regard for a Jacobian.
            if one.can(SuppliesDraws) and one.size >= problem.job.draws:
                return drawn_from(FromSuppliedDraws(index, problem.space, 0), one.size)
            if one.can(Samplable):
                return drawn_from(FromUser(index, problem.space), _PILOT)
            raise Unsuitable(f"needs {problem.job.draws - one.size:,} more effective draws")
        try:
            factor = leaf(problem, index, product, stream)
        except Unsuitable:
            return None
        if not isinstance(factor.source, FromShard):
            return factor
        return drawn_from(factor.source, _PILOT) if factor.source.rate >= _MIN_ACCEPTANCE else None
