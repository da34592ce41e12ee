"""What a job's plan gains as its draws arrive: the method's findings, and reviews of the answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcfusion_core.analyses.agreement import compare_sub_posteriors
from mcfusion_core.analyses.fit_error import fit_errors
from mcfusion_core.analyses.group_effects import GroupEffects
from mcfusion_core.analyses.heterogeneity import heterogeneity_warnings
from mcfusion_core.analyses.influence.estimate import estimate_influence
from mcfusion_core.analyses.studies import StudySummaries
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.model.columns import ReportedColumns
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.sampler import Findings, Sampler

# How many of the draws the sub-posteriors are compared with: at most, and at least.
_REVIEWED, _FEWEST_REVIEWED = 2_000, 200


class Reviewer:
    """Follows one run, and keeps as many of its first draws as the reviews need."""

    def __init__(
        self,
        problem: Problem,
        groups: GroupEffects,
        columns: ReportedColumns,
        sampler: Sampler,
        plan: Plan,
    ) -> None:
        self._problem, self._groups, self._columns = problem, groups, columns
        self._sampler, self._plan = sampler, plan
        self._studies = StudySummaries(problem)
        self._summarised = max(groups.draws_wanted, self._studies.draws_wanted)
        self._draws: Matrix = np.empty((0, problem.space.dimension))
        self._early: Plan | None = None
        """The plan with the reviews of the first few draws."""

    def plan_at(self, position: Position) -> Plan:
        return self._with(self._early or self._plan, self._sampler.interim(position))

    def follow(self, draws: Matrix, position: Position) -> Plan | None:
        """Takes the draws of the batch that led to `position`. Returns the plan if it changed."""
        if (room := max(_REVIEWED, self._summarised) - len(self._draws)) > 0:
            self._draws = np.concatenate([self._draws, draws[:room]])
        findings = self._sampler.interim(position)
        changed = findings is not None
        far_to_go = position.draws < self._problem.job.draws / 3
        if self._early is None and far_to_go and len(self._draws) >= _FEWEST_REVIEWED:
            # The job may be stopped, and must not lose these warnings.
            self._early = self._of_fits(self._draws).added_to(self._plan)
            changed |= self._early != self._plan
        return self._with(self._early or self._plan, findings) if changed else None

    def conclude(self, position: Position, first_draws: Callable[[int], Matrix]) -> Plan:
        """`first_draws` makes some again, which a job needs if it was resumed at its very end."""
        draws, total = self._draws, self._problem.job.draws
        if len(draws) < (fewest := min(total, max(_FEWEST_REVIEWED, self._summarised))):
            draws = first_draws(fewest)
        plan = self._with(self._plan, self._sampler.conclude(position))
        plan.groups = self._groups.summaries(draws, self._columns.shared, plan.ess, total)
        plan.meta_analysis = self._studies.of(draws, plan.ess)
        plan = self._with_each_alone_and_left_out(plan, draws[:_REVIEWED])
        return self._of_fits(draws[:_REVIEWED]).added_to(plan)

    def _with(self, plan: Plan, findings: Findings | None) -> Plan:
        if findings is None:
            return plan
        return replace(findings, ess=self._columns.effective_sizes(findings.ess)).added_to(plan)

    def _with_each_alone_and_left_out(self, plan: Plan, draws: Matrix) -> Plan:
        """Adds what each sub-posterior says by itself, and what the others say without it."""
        problem, guarantee = self._problem, self._sampler.guarantee
        centre = np.median(draws, axis=0)
        plan, expansions = compare_sub_posteriors(plan, problem, centre)
        plan.influence = estimate_influence(plan, problem, guarantee, draws, centre, expansions)
        return Findings(warnings=heterogeneity_warnings(problem, centre, expansions)).added_to(plan)

    def _of_fits(self, draws: Matrix) -> Findings:
        """What the sub-posteriors that were fitted to draws make of the answer."""
        problem, columns = self._problem, self._columns
        tasks = [
            Task(owner, _review, owner, draws[:, problem.space.columns(one.parameters)])
            for owner, one in enumerate(problem.descriptions)
            if one.can(FittedToDraws)
        ]
        warnings = [line for lines in problem.executor.run(tasks) for line in lines]
        # A method with a bias of its own does not draw from the product of the fits.
        if not tasks or self._sampler.guarantee == "approximate":
            return Findings(warnings=warnings)
        errors = fit_errors(problem, draws, columns.names, columns.at(draws))
        return replace(errors, warnings=warnings + errors.warnings)


def _review(executor: Executor, owner: int, draws: Matrix) -> list[str]:
    return executor.owned(owner, FittedToDraws).review(draws)
