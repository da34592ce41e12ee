"""Table 1: the formula's raw columns over the fitted rows, for each site and pooled."""

from __future__ import annotations

from mcfusion_core.analyses.describe.pooling import table_of
from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.row_blocks import ReadsRows
from mcfusion_core.job.schema import Job
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.specification import Specification
from mcfusion_core.results.document import Table
from mcfusion_core.runtime.executor import Executor


def check(problem: Problem) -> None:
    if problem.job.analyses.describe and not problem.any_can(ReadsRows):
        raise InvalidInput(
            "describes the rows of a `regression` entry, and the job has none; add one",
            "analyses.describe",
        )


def analyse(fit: Fit) -> Additions:
    problem = fit.problem
    if not problem.job.analyses.describe:
        return {}
    return {"tables": {"describe": table_one(problem.job, problem.executor, problem.specification)}}


def table_one(job: Job, executor: Executor, specification: Specification) -> Table:
    """It needs no draws, so sites have answered already, while their model was loaded."""
    assert job.analyses.describe
    owners = [k for k, one in sorted(specification.descriptions.items()) if one.can(ReadsRows)]
    by = job.analyses.describe.by
    return [row | {"by": by} for row in table_of(executor.ask(owners, DescribeRows(by)))]
