"""What the result says of imputed copies: how much they differ, and whether they are enough."""

from __future__ import annotations

import math
from types import ModuleType

import numpy as np

from mcfusion_core.analyses import agreement, effects, influence
from mcfusion_core.fit import USUAL_DRAWS
from mcfusion_core.results.document import Influence, Plan, Table
from mcfusion_core.reviews import Reviewer
from mcfusion_core.runtime.sampler import Findings
from mcfusion_core.text import quoted

# In sds. Another set of copies would typically move a mean by more than this.
_LARGE_ERROR = 0.25
_NO_INFLUENCE = "Influence was not estimated: each imputed copy has a posterior of its own."


class MixtureReviewer(Reviewer):
    """Its problem is the first copy's, on which the model is checked."""

    @property
    def _usual_draws(self) -> int:
        return USUAL_DRAWS * min(self._problem.specification.copy_count, 10)

    def _analysed(self, plan: Plan, modules: list[ModuleType], final: bool) -> Plan:
        if not final:
            return plan
        # On one copy, these would report its estimates as if they were the answer's.
        checks = [module for module in modules if module not in (agreement, effects, influence)]
        of_first_copy = self._draws[:: len(self._problem.copies)].copy()
        plan = self._analysed_at(of_first_copy, plan, checks, final)
        plan = self._analysed_at(self._draws, plan, [effects], final=False)
        if len(self._problem.descriptions) > 1:
            plan = plan.model_copy(update={"influence": Influence(warnings=[_NO_INFLUENCE])})
        return self._with_spread(plan)

    def _with_spread(self, plan: Plan) -> Plan:
        """By Rubin's rules, less the part of the copies' differences that is Monte Carlo noise."""
        count, names = self._problem.specification.copy_count, self._columns.names
        if (turns := len(self._draws) // count) < 2:
            return plan
        draws = self._columns.at(self._draws[: turns * count]).reshape(turns, count, -1)
        total = self._problem.job.draws
        sizes = turns * np.array([plan.ess.get(name, total) / total for name in names])
        within = draws.var(axis=0, ddof=1).mean(axis=0)
        between = np.maximum(draws.mean(axis=0).var(axis=0, ddof=1) - within / sizes, 0)
        table: Table = []
        errors: dict[str, float] = {}
        for name, inside, across in zip(names, within.tolist(), between.tolist(), strict=True):
            if 0 < (variance := inside + (1 + 1 / count) * across) < math.inf:
                errors[name] = math.sqrt(across / count / variance)
                table.append(
                    {
                        "parameter": name,
                        "within_sd": math.sqrt(inside),
                        "between_sd": math.sqrt(across),
                        "rubin_sd": math.sqrt(variance),
                        "missing_information": 1 - inside / variance,
                        "imputation_error": math.sqrt(across / count),
                    }
                )
        plan = plan.model_copy(update={"tables": plan.tables | {"imputations": table}})
        worst = max(errors, key=errors.__getitem__, default=None)
        if worst is None or errors[worst] <= _LARGE_ERROR:
            return plan
        warning = (
            f"With {count} imputed copies, the mean of {quoted(worst)} has an error of "
            f"{errors[worst]:.2f} sds besides its `mcse`, and its interval is too narrow; impute "
            "20 copies or more."
        )
        return Findings(warnings=[warning]).added_to(plan)
