"""What each of the user's shards adds to the log likelihood, wherever its rows have moved.

That is the whole less the rest. Where groups or strata span shards, these do not sum to the whole.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Evaluate, Expand
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.runtime.requests import Request, answer

R = TypeVar("R")
Origin = int | None
"""The owner that first read some rows, or None for the one that is asked."""


class RemembersOrigins(ABC):
    """An owner that gave or took rows."""

    @abstractmethod
    def with_and_without(self, origin: Origin) -> Sequence[BaseSubPosterior]:
        """Its likelihood, and that of its rows from elsewhere. Neither, if none is from there."""


@dataclass(frozen=True)
class EvaluateShare(Request[RemembersOrigins, Vector]):
    """Only where rows were moved: what those of one shard add to its log likelihood at each
    point."""

    origin: Origin
    request: Evaluate

    @np.errstate(all="ignore")
    def answer(self, owner: RemembersOrigins) -> Vector:
        values = [answer(one, self.request) for one in owner.with_and_without(self.origin)]
        return values[0] - values[1] if values else np.zeros(len(self.request.points))


@dataclass(frozen=True)
class ExpandShare(Request[RemembersOrigins, Expansion]):
    """The same at one point, with its gradient and Hessian."""

    origin: Origin
    request: Expand

    def answer(self, owner: RemembersOrigins) -> Expansion:
        parts = [answer(one, self.request) for one in owner.with_and_without(self.origin)]
        return difference(*parts) if parts else nothing(len(self.request.point))


def nothing(dimension: int) -> Expansion:
    return Expansion(0.0, np.zeros(dimension), np.zeros((dimension, dimension)))


def difference(whole: Expansion, part: Expansion) -> Expansion:
    return Expansion(
        whole.value - part.value, whole.gradient - part.gradient, whole.hessian - part.hessian
    )


def hosts(problem: Problem, shard: int) -> list[int]:
    """The owners that may hold its rows."""
    if not problem.descriptions[shard].can(RemembersOrigins):
        return [shard]
    owners = enumerate(problem.descriptions)
    return [k for k, one in owners if one.can(RemembersOrigins) and one.size]


def removed_log_density(problem: Problem, shards: Sequence[int], x: Matrix) -> list[Vector]:
    """For each of these, at points on the user's scale. It takes one round."""
    request = Evaluate(problem.space.names, x, allow_nan=True, with_shared_prior=False)
    return [np.sum(parts, axis=0) for parts in _shares(problem, shards, request, EvaluateShare)]


def removed_expansions(problem: Problem, shards: Sequence[int], x: Vector) -> list[Expansion]:
    """Their hosts must be `Differentiable`."""
    request = Expand(problem.space.names, x)
    return [*map(Expansion.sum, _shares(problem, shards, request, ExpandShare))]


def _shares(
    problem: Problem, shards: Sequence[int], request: Request[Any, R], of_share: Any
) -> Sequence[list[R]]:
    if not problem.specification.regrouped:
        return [[reply] for reply in problem.executor.ask(shards, request)]

    def ask(shard: int) -> list[R]:
        if not problem.descriptions[shard].can(RemembersOrigins):
            return problem.executor.ask([shard], request)
        origins = {host: None if host == shard else shard for host in hosts(problem, shard)}
        return problem.executor.exchange([(k, of_share(x, request)) for k, x in origins.items()])

    return problem.executor.together(*(partial(ask, shard) for shard in shards))
