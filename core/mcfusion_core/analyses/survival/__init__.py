"""Absolute survival at the stated times: observed and fitted curves, and standardised risks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mcfusion_core.analyses.survival.baselines import DrawBaselines
from mcfusion_core.analyses.survival.request import Curve, Traced, TraceSurvival
from mcfusion_core.analyses.survival.tables import Tables
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.risks import Baseline, StoredRisks, TimeGrid
from mcfusion_core.groups.risk_sets import cox_owners
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.problem import Problem
from mcfusion_core.text import listed

_FIELD = "analyses.survival"
# Rows times settings times draws, which bound the time.
_MOST_PREDICTIONS, _FEWEST_DRAWS, _MOST_DRAWS = 3 * 10**8, 100, 2_000
_FOLLOWED_ROWS = 1_000
_GAMMA = (
    "Given the coefficients, the baseline hazard's jump at a time with d events is drawn from "
    "Gamma(d, rate = the risk set's Σ exp η), so absolute risks carry its uncertainty too."
)


def check(problem: Problem) -> None:
    analyses, entries = problem.job.analyses, _entries(problem)
    if analyses.effects and problem.specification.models_times and not analyses.survival:
        raise InvalidInput(
            "an effect on survival is on the risk by some time; add `survival: {times: [...]}`",
            "analyses.effects",
        )
    if not analyses.survival:
        return
    if not problem.specification.models_times:
        raise InvalidInput(
            "needs a `regression` of the family `cox`, `weibull`, `lognormal` or `loglogistic`; "
            "remove it, or change the family",
            _FIELD,
        )
    if len({(entry.family, entry.causes) for entry in entries}) > 1:
        raise InvalidInput("needs one family and the same `causes` in every entry", _FIELD)


def _entries(problem: Problem) -> list[RegressionEntry]:
    return [entry for entry in problem.job.sub_posteriors if entry.kind == "regression"]


def analyse(fit: Fit) -> Additions:
    problem, specification, owners = fit.problem, fit.problem.specification, fit.row_owners
    if not (asked := problem.job.analyses.survival):
        return {}
    rows = {owner: problem.descriptions[owner].rows or 0 for owner in owners}
    draw_count = _draw_count(fit, sum(rows.values()))
    draws, is_cox = fit.for_owners(draw_count), bool(cox_owners(problem))
    effects, grid = problem.job.analyses.effects, TimeGrid.through(asked.times)
    request = TraceSurvival(
        draws, tuple(asked.times), asked.by, effects, specification.effect_values
    )
    requests = {
        owner: replace(request, followed=_FOLLOWED_ROWS * count // sum(rows.values()))
        for owner, count in rows.items()
    }
    others = [owner for owner in owners if owner not in specification.sites]
    baselines: dict[str, Baseline] = {}
    if is_cox and specification.regrouped:
        for found in problem.executor.ask(others, DrawBaselines(draws, request.times)):
            baselines |= found
        requests |= {owner: replace(requests[owner], baselines=baselines) for owner in others}
    movable = [owner for owner in others if not _is_pinned(problem, owner)]
    if specification.regrouped or not is_cox:
        requests |= {owner: replace(requests[owner], for_pooling=True) for owner in movable}
    replies = dict(zip(owners, problem.executor.exchange([*requests.items()]), strict=True))

    names = {owner: problem.descriptions[owner].name for owner in owners}
    tables = Tables(request, grid.times, _entries(problem)[0].causes or ())
    curves: list[Curve] = []
    for owner, reply in replies.items():
        baselines |= reply.baselines
        # Times that may not be pooled give their owner a curve of its own.
        apart = not is_cox and owner not in movable and len(owners) > 1
        curves += [x._replace(stratum=names[owner]) if apart else x for x in reply.curves]
    tables.add_curves(curves)
    by_name = {names[owner]: reply for owner, reply in replies.items()}
    for effect in (k for k, one in enumerate(effects) if one not in effects[:k]):
        tables.add_effect(effect, by_name)
    notes, warnings = _gaps(by_name, curves)
    risks = StoredRisks.of(grid, baselines).model_dump(mode="json")
    return {
        "tables": dict(tables.tables),
        "assumptions": [_GAMMA] if is_cox else [],
        "notes": [f"Curves and risks rest on the first {draw_count:,} draws.", *notes],
        "warnings": warnings,
        "predictors": [model | {"risks": risks} for model in fit.plan.predictors],
    }


def _is_pinned(problem: Problem, owner: int) -> bool:
    entry = problem.job.sub_posteriors[problem.descriptions[owner].entry]
    return entry.kind == "regression" and bool(entry.resources)


def _draw_count(fit: Fit, rows: int) -> int:
    columns = fit.problem.specification.effect_values.values()
    # The baseline costs a few times what a setting does.
    settings = 5 + sum(len(one.levels) or len(one.grid) + 2 for one in columns)
    affordable = max(_FEWEST_DRAWS, _MOST_PREDICTIONS // (rows * settings))
    # A site's reply is a file for people to read.
    most = _MOST_DRAWS // 2 if fit.problem.specification.sites else _MOST_DRAWS
    return min(affordable, most, len(fit.first_draws))


def _gaps(replies: Mapping[str, Traced], curves: Sequence[Curve]) -> tuple[list[str], list[str]]:
    """Notes and warnings on the figures that are empty."""
    sites = [name for name, reply in replies.items() if reply.withheld]
    note = (
        f"Some survival figures are empty or absent, since {listed(sites)} withheld those that "
        "would give away a small count."
    )
    if all(curve.known.all() for curve in curves):
        return [note] if sites else [], []
    warning = (
        "Some risks are empty, since their time lies beyond a stratum's follow-up, where a Cox "
        "model says nothing; choose earlier `survival.times`, in the units of the data."
    )
    if sites:
        warning = (
            "Some risks are empty, since a site withheld a time with few events or has no "
            "follow-up that long; choose `survival.times` that are earlier, or further apart."
        )
    return [note] if sites else [], [warning]
