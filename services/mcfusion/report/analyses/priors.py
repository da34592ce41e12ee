"""The estimates under each named prior, beside the job's own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from mcfusion.report.charts import INTERVAL, Forest, ForestRow, forest, interval
from mcfusion_core.results.document import Summary, Table

_MOST_PLOTS = 4


@dataclass(frozen=True)
class View:
    rows: Table
    methods: Table
    plots: dict[str, Forest]
    """Of the parameters that move most."""


def view(summary: Summary) -> View | None:
    if not (rows := summary.tables.get("priors")):
        return None
    answers: dict[str, list[ForestRow]] = {}
    for row in (row for row in rows if row["mean"] is not None):
        quantiles = [cast(float, row[f"{100 * level:g}%"]) for level in INTERVAL]
        answer = ForestRow(str(row["prior"]), quantiles, cast(float, row["sd"]))
        answers.setdefault(str(row["parameter"]), []).append(answer)

    def shift(name: str) -> float:
        figures = summary.parameters[name]
        moves = (abs(one.quantiles[2] - figures.quantiles["0.5"]) for one in answers[name])
        return max(moves) / (figures.sd or 1.0)

    plots = {}
    for name in sorted(answers, key=shift, reverse=True)[:_MOST_PLOTS]:
        whole = interval("The job's prior", summary.parameters[name])._replace(fused=True)
        plots[name] = forest([*answers[name], whole], ratio=name in summary.ratios)
    keys = ("prior", "method", "guarantee", "ess", "note")
    methods = {row["prior"]: {key: row[key] for key in keys} for row in rows}
    return View([row for row in rows if row["mean"] is not None], [*methods.values()], plots)
