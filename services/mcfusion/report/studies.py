"""What the report and the terminal show of a meta-analysis."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from mcfusion.report.charts import INTERVAL, MOST_ROWS, ForestRow, forest, interval, with_role
from mcfusion.report.densities import interpolated
from mcfusion.report.numbers import MISSING, Axis, rounded
from mcfusion_core.results.document import MetaAnalysis, Summary


class StudyRow(NamedTuple):
    alone: ForestRow
    modelled: ForestRow | None = None
    """Its effect given all the studies."""
    fitted: float | None = None
    """What its moderators predict, where `modelled` is the shrunken effect."""
    weight: float | None = None


@dataclass(frozen=True)
class StudyForest:
    parameter: str
    ratio: str | None
    axis: Axis
    rows: list[StudyRow]
    pooled: ForestRow | None
    prediction: ForestRow | None = None
    modelled: str | None = None
    """The heading of `StudyRow.modelled`."""
    facts: tuple[str, ...] = ()

    def figures(self, row: ForestRow) -> list[str]:
        """The median and the ends of the 95% interval, as ratios if there are any."""
        if not row.quantiles:
            return []
        middle = row.quantiles[2]
        return [self.axis.figure(row.quantiles[at], row.unit, middle) for at in (2, 0, 4)]

    def in_words(self, row: ForestRow | None) -> str:
        return "{} [{}, {}]".format(*self.figures(row)) if row and row.quantiles else MISSING


def study_forest(summary: Summary, most: int = MOST_ROWS) -> StudyForest | None:
    if (meta := summary.meta_analysis) is None:
        return _from_marginals(summary)
    unit = float(np.median([study.se for study in meta.studies if study.se] or [1.0]))
    rows = []
    for study in meta.studies[:most]:
        quantiles, modelled = [], study.shrunken or study.fitted
        if study.estimate is not None and study.se is not None:
            quantiles = [study.estimate + study.se * NormalDist().inv_cdf(p) for p in INTERVAL]
        rows.append(
            StudyRow(
                ForestRow(study.name, quantiles, unit),
                interval(study.name, modelled, unit) if modelled else None,
                study.fitted.quantiles["0.5"] if study.fitted and study.shrunken else None,
                study.weight,
            )
        )
    # Without moderators it is the parameter itself, which has every draw behind it.
    average = meta.average if meta.moderators else summary.parameters[meta.parameter]
    label = "Mean effect" if meta.prediction or meta.moderators else "Common effect"
    pooled = interval(label, average)
    prediction = interval("New study", meta.prediction, pooled.unit) if meta.prediction else None
    ratio = summary.ratios.get(meta.parameter)
    drawn = [pooled, prediction, *(one for row in rows for one in (row.alone, row.modelled))]
    axis = forest([row for row in drawn if row], ratio=bool(ratio)).axis
    heading = "Shrunken" if meta.prediction else "Fitted" if meta.moderators else None
    return StudyForest(meta.parameter, ratio, axis, rows, pooled, prediction, heading, _facts(meta))


def _facts(meta: MetaAnalysis) -> tuple[str, ...]:
    facts = []
    if meta.i_squared:
        middle, low, high = (
            f"{meta.i_squared.quantiles[p]:.0%}" for p in ("0.5", "0.025", "0.975")
        )
        left = ", of what the moderators leave" if meta.moderators else ""
        facts.append(f"I² is {middle} (95% interval {low} to {high}){left}.")
    if meta.moderators:
        values = [f"`{name}` = {rounded(mean)}" for name, mean in meta.moderators.items()]
        which = "mean effect and the new study are" if meta.prediction else "mean effect is"
        more = ", …" if len(values) > 6 else ""
        facts.append(
            f"The {which} at the studies' average moderators: {', '.join(values[:6])}{more}."
        )
    return tuple(facts)


def _from_marginals(summary: Summary) -> StudyForest | None:
    """For a result that stored no more than what each study says alone."""
    if (name := next(iter(with_role(summary, "effect")), None)) is None:
        return None
    studies = [part for part in summary.sub_posteriors if part.roles.get(name) == "effect"]
    marginals = [study.marginals[name] for study in studies[:MOST_ROWS] if name in study.marginals]
    if not any(marginal.quantiles for marginal in marginals):
        return None
    unit = float(np.median([marginal.sd for marginal in marginals]))
    rows = []
    for study in studies[:MOST_ROWS]:
        known = study.marginals[name].quantiles if name in study.marginals else []
        rows.append(ForestRow(study.name, interpolated(known, INTERVAL) if known else [], unit))
    pooled = interval("Fused", summary.parameters[name]) if summary.draws > 1 else None
    ratio = summary.ratios.get(name)
    axis = forest([*rows, *([pooled] if pooled else [])], ratio=bool(ratio)).axis
    return StudyForest(name, ratio, axis, list(map(StudyRow, rows)), pooled)
