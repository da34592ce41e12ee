"""Each site, predicted by the answer without it."""

from __future__ import annotations

import re

from mcfusion_core.analyses.validation.answers import answers_without
from mcfusion_core.analyses.validation.measures import MeasurePredictions, Measures
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.model.problem import Problem
from mcfusion_core.predictive import draws_for, families_of
from mcfusion_core.results.document import Table
from mcfusion_core.text import listed, quoted

_FEWEST_DRAWS, _MOST_DRAWS = 20, 500
_COLUMNS = ("n", "auc", "brier", "observed_over_expected", "calibration_slope")
_AT_SITES = (
    "Sites allow no refit, so `validation` approximates the answer without each from what they "
    "have published."
)


def check(problem: Problem) -> None:
    if not problem.job.analyses.validation:
        return
    families_of(problem, "validation")
    if len(_sites(problem)) < 2:
        raise InvalidInput(
            "needs at least two sites; give several tables, or `split_by`", "analyses.validation"
        )
    # The shards of a lone table are folds that the user chose.
    is_one_table = len(set(problem.specification.table_of.values())) == 1
    for one in problem.descriptions:
        entry = problem.job.sub_posteriors[one.entry]
        assert isinstance(entry, RegressionEntry)
        chosen = (entry.shards and is_one_table) or entry.split_by or entry.name == one.name
        if not chosen and re.search(r" \d+/\d+$", one.name):
            raise InvalidInput(
                f"{quoted(one.name)} is only a piece of a table, whose other pieces would "
                "predict it too well; set `shards: 1`, or `split_by`",
                "analyses.validation",
            )


def _sites(problem: Problem) -> dict[int, str]:
    """Their names, by owner. A `subset` or missing values can leave a shard with no rows."""
    return {owner: one.name for owner, one in enumerate(problem.descriptions) if one.rows}


def analyse(fit: Fit) -> Additions:
    problem = fit.problem
    if not problem.job.analyses.validation:
        return {}
    count = draws_for(problem, _FEWEST_DRAWS, _MOST_DRAWS)
    sites = _sites(problem)
    answers = {k: x for k, x in answers_without(fit, fit.draws[:count]).items() if k in sites}
    questions = []
    for owner, answer in answers.items():
        values = dict(zip(problem.space.names, answer.draws.T.copy(), strict=True))
        questions.append((owner, MeasurePredictions(Draws(values, problem.stream))))
    replies = dict(zip(answers, problem.executor.exchange(questions), strict=True))
    columns = dict.fromkeys([*_COLUMNS, *(x for one in replies.values() for x in one.figures)])
    rows: Table = []
    bins: Table = []
    for owner, site in sites.items():
        without, reply = answers.get(owner), replies.get(owner, Measures({}, [], "no estimate"))
        doubt = "unreliable" if without and not without.reliable else None
        note = "; ".join(filter(None, (doubt, reply.note))) or None
        method = without.method if without else None
        rows.append({"site": site, **columns, **reply.figures, "method": method, "note": note})
        bins += [{"site": site, **cells} for cells in reply.bins]
    doubtful = [site for k, site in sites.items() if k not in answers or not answers[k].reliable]
    warning = (
        f"The validation of {listed(doubtful)} is missing or may be too good, since the answer "
        "without that site could not be estimated well; run the job without it, and `predict` its "
        "rows."
    )
    tables = {"validation": rows} | ({"validation_bins": bins} if bins else {})
    notes = [_AT_SITES] if problem.specification.sites else []
    return {"tables": tables, "warnings": [warning] if doubtful else [], "notes": notes}
