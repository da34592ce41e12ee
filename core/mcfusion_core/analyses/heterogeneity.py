"""Whether a model's shards differ by far more than chance, which pooling them would hide.

The tests are of likelihood ratios: the answer, against coefficients of each shard's own.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from mcfusion_core.fit import Additions, Fit
from mcfusion_core.model.requests import Evaluate
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.text import shown

# A warning needs this p-value, and also this many times the statistic that chance would give:
# the chi-squared approximation is rough for small shards, and a slight excess is harmless.
_LEVEL, _EXCESS = 1e-4, 1.6
_STEP_SIZES = np.array([1.0, 0.4])


def analyse(fit: Fit) -> Additions:
    problem, centre, site_factors = fit.problem, fit.centre, fit.problem.specification.site_factors
    space, descriptions = problem.space, problem.descriptions
    shards = fit.expansions(list(site_factors))
    if len(shards) < 2 or problem.specification.regrouped:
        return {}
    roles = {name: role for owner in shards for name, role in descriptions[owner].roles.items()}
    coefficients = space.columns([name for name, role in roles.items() if role == "coefficient"])
    # All coefficients at once, and the first alone: sites differ most often in the intercept.
    tests = [coefficients, coefficients[:1]]
    questions, freedoms = [], np.zeros(len(tests))
    for owner, local in shards.items():
        steps, ranks = zip(*(_newton_step(local, test) for test in tests), strict=True)
        points = centre + _STEP_SIZES[:, None, None] * np.array(steps)
        request = Evaluate(space.names, points.reshape(-1, len(centre)), allow_nan=True)
        questions.append((owner, request))
        freedoms += ranks
    # The gains are measured and not predicted, so a rare level counts for little.
    gains = np.zeros(len(tests))
    for values, local in zip(problem.executor.exchange(questions), shards.values(), strict=True):
        gains += np.fmax.reduce(values.reshape(-1, len(tests)) - local.value, initial=0.0)
    total = Expansion.sum([*shards.values()])
    for test, gain, freedom in zip(tests, gains, freedoms, strict=True):
        # A prior may hold the answer off the likelihood's mode, so one step for all is taken away.
        step, rank = _newton_step(total, test)
        statistic, freedom = 2 * gain - step @ total.gradient, freedom - rank
        if freedom > 0 and statistic > _EXCESS * freedom and chdtrc(freedom, statistic) < _LEVEL:
            warning = (
                f"The shards differ by far more than chance (chi-squared is {statistic:,.0f} on "
                f"{freedom:,.0f} degrees of freedom), but the answer pools them as if they were "
                f"alike. {_cure(site_factors[next(iter(shards))])}"
            )
            return {"warnings": [warning]}
    return {}


def _cure(site: str) -> str:
    """Only a regression has group terms, and so a name for its site."""
    if not site:
        return "Give the model a parameter for what differs between them."
    return (
        f"Add a group term such as `(1 | {shown(site)})`, or `(0 + x | {shown(site)})` for a "
        "slope; if no column tells the shards apart, `site_column` makes one."
    )


def _newton_step(local: Expansion, columns: Sequence[int]) -> tuple[Vector, int]:
    """In those directions among these coordinates that have curvature, and how many they are."""
    curvature = np.nan_to_num(-local.hessian[np.ix_(columns, columns)])
    unit = np.sqrt(np.abs(np.diag(curvature))) + 1e-150
    values, axes = np.linalg.eigh(curvature / np.outer(unit, unit))
    values, axes = values[values > 1e-9], axes[:, values > 1e-9] / unit[:, None]
    step = np.zeros(len(local.gradient))
    step[columns] = axes @ (local.gradient[columns] @ axes / values)
    return step, len(values)
