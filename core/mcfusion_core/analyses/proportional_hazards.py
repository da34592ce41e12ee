"""Whether a Cox model's hazard ratios change with time: Grambsch and Therneau's score test.

Under the alternative a coefficient is β + θ g(t), where g is the rank of time in the stratum.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from scipy.special import chdtrc

from mcfusion_core.checks import Check
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.bounds.log_sum_exp import LogSumExp
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.outcomes import StratifiedSurvival
from mcfusion_core.glm.row_blocks import Draws, ReadsRows, SiteRequest
from mcfusion_core.groups.risk_sets import cox_owners, partial_likelihood
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.numerics.arrays import Cube, Matrix, Vector
from mcfusion_core.results.document import ModelCheck
from mcfusion_core.text import listed, quoted

# Of a job's tests together. The statistic's tail is heavier than a chi-square's, and much so with
# few events, so these are well below the one job in a hundred that may be warned falsely.
_LEVEL, _LEVEL_IF_FEW, _FEW_EVENTS = 1e-3, 1e-5, 100
# A direction with less than this share of its information left is lost in rounding error.
_TINY = 1e-8


class TrendScores(NamedTuple):
    names: tuple[str, ...]
    scores: Matrix
    """Of β and of θ."""
    information: Cube
    """The sum over events of the risk set's covariance times 1, g and g²."""
    events: float


@dataclass(frozen=True)
class ScoreTrends(SiteRequest[TrendScores | None]):
    """The slope and curvature of the fit at the joint estimate, summed over all events, and again
    with each event weighted by the rank of its time. No time leaves. With fewer than `min_cell`
    events nothing is given."""

    title = "A test of proportional hazards"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        return int(family.is_partial)

    def answer(self, owner: ReadsRows) -> TrendScores | None:
        likelihood, points = partial_likelihood(owner, self.draws)
        rows, y = likelihood.rows, likelihood.rows.outcome
        events = np.bincount(y.stratum[y.event > 0].astype(np.int64) % likelihood.hazards)
        if any(map(owner.disclosure.hides, events)):
            return None
        ranks = _ranks(y, rows.weight)
        _, means = rows.sets.tilted(rows.design @ points[0] + rows.offset)
        of_sets, of_rows = ranks[rows.endings], ranks[rows.positions]
        scores, information = [], []
        for power in range(3):
            loss = LogSumExp(rows.design, means, rows.power * of_sets**power)
            scores.append((rows.events * of_rows**power) @ rows.design - loss.gradient)
            information.append(loss.hessian)
        names = likelihood.description.parameters
        return TrendScores(
            names, np.array(scores[:2]), np.array(information), float(rows.events.sum())
        )


def _ranks(y: StratifiedSurvival, weight: Vector) -> Vector:
    """Each row's time, as its mean rank over the size of its stratum."""
    stratum = y.stratum.astype(np.int64)
    clock = np.unique(y.values, return_inverse=True)[1]
    _, tie = np.unique(stratum * len(y) + clock, return_inverse=True)
    tied, sizes = np.bincount(tie, weight), np.bincount(stratum, weight)
    middle = tied.cumsum() - tied / 2
    ranks: Vector = (middle[tie] - (sizes.cumsum() - sizes)[stratum]) / sizes[stratum]
    return ranks


def analyse(fit: Fit) -> Additions:
    problem = fit.problem
    if not (owners := cox_owners(problem)):
        return {}
    centre = dict(zip(problem.space.names, fit.centre[:, None], strict=True))
    replies = problem.executor.ask(owners, ScoreTrends(Draws(centre, problem.stream)))
    silent = [problem.descriptions[k].name for k, x in zip(owners, replies, strict=True) if not x]
    note = f"The test of proportional hazards leaves out {listed(silent)}, with too few events."
    terms: dict[str, str] = {}
    for model in problem.specification.predictors:
        terms |= cast(dict[str, str], model.get("terms", {}))
    tests = _tests([*filter(None, replies)], terms)
    few = sum(reply.events for reply in replies if reply) < _FEW_EVENTS
    level = _LEVEL_IF_FEW if few else _LEVEL
    checks = [
        ModelCheck(
            check=Check.PROPORTIONAL_HAZARDS.value,
            term=term,
            statistic=statistic,
            df=df,
            p=(p := float(chdtrc(df, statistic))),
            rejected=p < level / len(tests),
        )
        for term, (statistic, df) in tests.items()
    ]
    warnings = _warnings(checks) + ([] if silent else _absent_causes(fit, replies))
    return {"checks": checks, "warnings": warnings, "notes": [note] if silent else []}


def _absent_causes(fit: Fit, replies: list[TrendScores | None]) -> list[str]:
    """Those that no owner has any information about, and so cannot be tested either."""
    informed = [
        name
        for reply in filter(None, replies)
        for name, information in zip(reply.names, np.diag(reply.information[0]), strict=True)
        if information
    ]
    entries = (x for x in fit.problem.job.sub_posteriors if x.kind == "regression")
    return [
        f"The rows say nothing about the cause {quoted(cause)}, as when none has it, so its "
        "coefficients only follow the prior; remove it from `causes`."
        for cause in dict.fromkeys(cause for entry in entries for cause in entry.causes or ())
        if not any(name.endswith(f"[{cause}]") for name in informed)
    ]


def _tests(replies: list[TrendScores], terms: dict[str, str]) -> dict[str, tuple[float, int]]:
    """Each term's statistic and degrees of freedom."""
    names = [*dict.fromkeys(name for reply in replies for name in reply.names)]
    scores, information = np.zeros((2, len(names))), np.zeros((3, len(names), len(names)))
    for reply in replies:
        columns = [*map(names.index, reply.names)]
        scores[:, columns] += reply.scores
        information[np.ix_(range(3), columns, columns)] += reply.information
    units = np.sqrt(np.diag(information[0]).clip(0))
    units[units == 0] = np.inf
    scores, (plain, crossed, squared) = scores / units, information / np.outer(units, units)
    # Projecting out the score of β makes the test valid away from the likelihood's own mode.
    projection = crossed @ np.linalg.pinv(plain, rcond=_TINY, hermitian=True)
    score, variance = scores[1] - projection @ scores[0], squared - projection @ crossed
    tests = {}
    for term in dict.fromkeys(terms[name] for name in names if name in terms):
        columns = [j for j, name in enumerate(names) if terms.get(name) == term]
        sizes, directions = np.linalg.eigh(variance[np.ix_(columns, columns)])
        if (kept := sizes > _TINY).any():
            statistic = ((score[columns] @ directions[:, kept]) ** 2 / sizes[kept]).sum()
            tests[term] = float(statistic), int(kept.sum())
    return tests


def _warnings(checks: list[ModelCheck]) -> list[str]:
    if not (rejected := sorted((x for x in checks if x.rejected), key=lambda x: x.p)):
        return []
    suspicion = (
        f"The hazards are not proportional in {listed([str(x.term) for x in rejected])}: the "
        f"hazard ratio changes with time (p = {max(rejected[0].p, 1e-300):.1g}), and the estimate "
        "is an average over the follow-up. Move such a term into `strata(...)`, or split the "
        "follow-up with `Surv(start, stop, event)` and give it a coefficient in each period."
    )
    return [Check.PROPORTIONAL_HAZARDS.finding(suspicion)]
