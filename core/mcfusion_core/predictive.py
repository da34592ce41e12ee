"""What the analyses of predictions ask of a job."""

from __future__ import annotations

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import Family, family_class
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.problem import Problem

# Rows times draws.
_PREDICTIONS = 40_000_000


def families_of(problem: Problem, analysis: str) -> list[type[Family]]:
    """Of the entries, which must all be regressions."""
    entries = problem.job.sub_posteriors
    families = [family_class(x.family) for x in entries if isinstance(x, RegressionEntry)]
    if len(families) < len(entries):
        raise InvalidInput(
            "applies only where every entry is a `regression`; remove it", f"analyses.{analysis}"
        )
    return families


def draws_for(problem: Problem, fewest: int, most: int) -> int:
    rows = sum(one.rows or 0 for one in problem.descriptions)
    return min(max(_PREDICTIONS // max(rows, 1), fewest), most)
