"""What an analysis is given, and what it gives back.

An analysis is a module of `analyses/` with `analyse(fit: Fit) -> Additions`. It may also have
`check(problem)`, which raises `InvalidInput` before sampling if it was asked for and cannot apply;
`draws_wanted(problem) -> int`, if it needs more than `USUAL_DRAWS`; and `EARLY = True`, to be run
on the first few draws as well, for warnings that a job must not lose if it is stopped.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypedDict

import numpy as np
from pydantic import JsonValue

from mcfusion_core.glm.row_blocks import Draws, ReadsRows
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.columns import ReportedColumns
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Expand
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.results import document

USUAL_DRAWS = 2_000


class Additions(TypedDict, total=False):
    """Fields of the result. The first five are added to, and the others are replaced."""

    warnings: list[str]
    notes: list[str]
    assumptions: list[str]
    checks: list[document.ModelCheck]
    tables: dict[str, document.Table]
    agreement: document.Agreement
    fit_error: dict[str, float]
    groups: list[document.GroupEffect]
    influence: document.Influence
    loo: document.Loo
    meta_analysis: document.MetaAnalysis
    sub_posteriors: list[document.SubPosteriorSummary]
    predictors: list[dict[str, JsonValue]]


@dataclass
class Fit:
    problem: Problem
    plan: document.Plan
    columns: ReportedColumns
    guarantee: document.Guarantee
    """The method's own, which the sub-posteriors may weaken in the plan."""
    first_draws: Matrix
    """As many as any analysis wants, or all there are: on the user's scale, with latents too."""
    row_expansions: Future[dict[int, Expansion]] = field(default_factory=Future)
    """At the centre. Each takes a pass over the rows, so the first round fetches them for all."""

    @property
    def draws(self) -> Matrix:
        return self.first_draws[:USUAL_DRAWS]

    @cached_property
    def centre(self) -> Vector:
        return np.median(self.draws, axis=0)

    @cached_property
    def row_owners(self) -> list[int]:
        """Those that can read their rows again."""
        return [k for k, one in enumerate(self.problem.descriptions) if one.can(ReadsRows)]

    def for_owners(self, count: int) -> Draws:
        """The first draws, for a request that reads rows."""
        values = dict(zip(self.problem.space.names, self.first_draws[:count].T.copy(), strict=True))
        return Draws(values, self.problem.stream)

    def expansions(self, owners: Sequence[int]) -> dict[int, Expansion]:
        """At the centre, of those that are `Differentiable`."""
        others = self.expand(sorted(set(owners) - set(self.row_owners)), self.centre)
        if not self.row_expansions.done():
            self.problem.executor.skip_round()
        known = others | self.row_expansions.result()
        return {owner: known[owner] for owner in owners if owner in known}

    def expand(self, owners: Sequence[int], point: Vector) -> dict[int, Expansion]:
        """At any point, of those that are `Differentiable`."""
        problem = self.problem
        owners = [owner for owner in owners if problem.descriptions[owner].can(Differentiable)]
        replies = problem.executor.ask(owners, Expand(problem.space.names, point))
        return dict(zip(owners, replies, strict=True))
