"""What a job's plan gains as its draws arrive: the method's findings, and then the analyses'."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial
from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

import numpy as np

from mcfusion_core import analyses
from mcfusion_core.checks import silenced
from mcfusion_core.errors import FusionError
from mcfusion_core.fit import USUAL_DRAWS, Additions, Fit
from mcfusion_core.model.columns import ReportedColumns
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Plan
from mcfusion_core.runtime.events import Position
from mcfusion_core.runtime.sampler import Findings, Sampler
from mcfusion_core.text import shown

logger = logging.getLogger("mcfusion.analyses")

_EARLY_DRAWS = 200


def find_analyses() -> list[ModuleType]:
    """Importing them also makes their requests known."""
    names = sorted(module.name for module in iter_modules(analyses.__path__))
    return [import_module(f"{analyses.__name__}.{name}") for name in names]


def check_analyses(problem: Problem) -> None:
    checks = (module.check for module in find_analyses() if hasattr(module, "check"))
    problem.executor.together(*(partial(check, problem) for check in checks))


class Reviewer:
    """Follows one run, and keeps as many of its first draws as the analyses need."""

    def __init__(
        self, problem: Problem, columns: ReportedColumns, sampler: Sampler, plan: Plan
    ) -> None:
        self._problem, self._columns, self._sampler, self._plan = problem, columns, sampler, plan
        self._analyses = find_analyses()
        wishes = (x.draws_wanted(problem) for x in self._analyses if hasattr(x, "draws_wanted"))
        self.draws_wanted: int = max([self._usual_draws, *wishes])
        self._draws: Matrix = np.empty((0, problem.space.dimension))
        self._early: Plan | None = None
        """The plan with the analyses of the first few draws."""

    @property
    def _usual_draws(self) -> int:
        return USUAL_DRAWS

    def plan_at(self, position: Position) -> Plan:
        return self._with(self._early or self._plan, self._sampler.interim(position))

    def keep(self, draws: Matrix, may_stop: bool = True) -> bool:
        """Takes the job's next draws, and returns whether they changed the plan."""
        if (room := self.draws_wanted - len(self._draws)) > 0:
            self._draws = np.concatenate([self._draws, draws[:room]])
        if self._early or not may_stop or len(self._draws) < _EARLY_DRAWS:
            return False
        early = [module for module in self._analyses if getattr(module, "EARLY", False)]
        self._early = self._analysed(self._plan, early, final=False)
        return self._early != self._plan

    def follow(self, draws: Matrix, position: Position) -> Plan | None:
        """Takes the draws of the batch that led to `position`. Returns the plan if it changed."""
        changed = self.keep(draws, may_stop=position.draws < self._problem.job.draws / 3)
        findings = self._sampler.interim(position)
        return self._with(self._early or self._plan, findings) if changed or findings else None

    def conclude(self, position: Position, first_draws: Matrix | None = None) -> Plan:
        """`first_draws` are for a job that was resumed, if those that it kept are later ones."""
        # One order in memory, since that decides how sums are rounded.
        self._draws = np.ascontiguousarray(self._draws if first_draws is None else first_draws)
        plan = self._with(self._plan, self._sampler.conclude(position))
        return self._analysed(plan, self._analyses, final=True)

    def _with(self, plan: Plan, findings: Findings | None) -> Plan:
        if findings is None:
            return plan
        return replace(findings, ess=self._columns.effective_sizes(findings.ess)).added_to(plan)

    def _analysed(self, plan: Plan, modules: list[ModuleType], final: bool) -> Plan:
        return self._analysed_at(self._draws, plan, modules, final)

    def _analysed_at(
        self, draws: Matrix, plan: Plan, modules: list[ModuleType], final: bool
    ) -> Plan:
        """They run in lockstep, so all together take as many rounds as the longest."""
        fit = Fit(self._problem, plan, self._columns, self._sampler.guarantee, draws)
        calls = [partial(_attempt, module, fit) for module in modules]
        shared = partial(_expand, fit, fit.row_owners if final else [])
        for added in self._problem.executor.together(shared, *calls):
            warnings, notes = silenced(added.get("warnings", []), self._problem.job.silence)
            notes, assumptions = notes + added.pop("notes", []), added.pop("assumptions", [])
            plan = Findings({}, assumptions, notes, warnings).added_to(plan)
            added["checks"] = plan.checks + added.get("checks", [])
            tables = dict(plan.tables)
            for name, rows in added.get("tables", {}).items():
                tables[name] = [*tables.get(name, []), *rows]
            plan = plan.model_copy(update={**added, "warnings": plan.warnings, "tables": tables})
        return plan


def _expand(fit: Fit, owners: list[int]) -> Additions:
    try:
        fit.row_expansions.set_result(fit.expand(owners, fit.centre))
    except Exception as error:
        fit.row_expansions.set_exception(error)
    return {}


def _attempt(module: ModuleType, fit: Fit) -> Additions:
    """The draws are made, and are worth more than any analysis of them."""
    try:
        added: Additions = module.analyse(fit)
    except Exception as error:
        name = module.__name__.rpartition(".")[2]
        logger.info("the analysis %s failed", name, exc_info=True)
        cause = shown(error if isinstance(error, FusionError) else repr(error), 400)
        return {"warnings": [f"The analysis `{name}` failed, which affects no draw: {cause}."]}
    return added
