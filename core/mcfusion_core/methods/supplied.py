"""How `auto` treats draws that came with their density: it trusts them last.

No test of draws can show that they miss no mode, so the densities alone are tried first.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mcfusion_core.bridges.factors import uses_supplied_draws
from mcfusion_core.errors import Unsuitable
from mcfusion_core.methods import bridges
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler

REASON = (
    "The densities alone give no exact answer within the budget, so this one is exact only if "
    "the supplied draws are true draws from them, with every mode in its right share."
)


def from_densities(plan: Callable[[Problem], Sampler], problem: Problem) -> Sampler:
    """A method's plan for the problem as it would be if no density had come with draws."""
    if not any(one.closed_form and one.can(SuppliesDraws) for one in problem.descriptions):
        return plan(problem)
    descriptions = [
        replace(one, capabilities=one.capabilities - {SuppliesDraws.__name__})
        if one.closed_form
        else one
        for one in problem.descriptions
    ]
    sampler = plan(replace(problem, descriptions=descriptions))
    sampler.findings.notes.append(
        "The supplied draws were not used, since their log_density gives an exact answer by itself."
    )
    return sampler


def last_resort(problem: Problem) -> Sampler | None:
    """`bm` on the supplied draws, if there are any and it fits the budget."""
    if not any(uses_supplied_draws(problem, index) for index in range(len(problem.descriptions))):
        return None
    try:
        sampler = bridges.plan("bm", problem)
    except Unsuitable:
        return None
    return sampler if sampler.seconds <= problem.job.max_seconds else None
