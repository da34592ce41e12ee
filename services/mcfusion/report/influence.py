"""What the report shows of the answer without each sub-posterior: a table, and forest plots."""

from __future__ import annotations

from dataclasses import dataclass

from mcfusion.report.charts import MOST_ROWS, Forest, ForestRow, forest, interval, with_role
from mcfusion.results.influence import AnswerWithout, answers_without, ranked
from mcfusion_core.results.document import Summary

# Rows of one plot, and of all the plots together.
MOST_PLOTTED = 30
_MOST_IN_ALL = 36
_MOST_PLOTS = 4


@dataclass(frozen=True)
class InfluenceView:
    ranked: list[AnswerWithout]
    plots: dict[str, Forest]
    """By parameter."""


def view(summary: Summary, names: list[str] | None = None) -> InfluenceView | None:
    """With plots of these parameters, or else of the effect and those that move most."""
    if not summary.influence or not summary.influence.without:
        return None
    rows = answers_without(summary)
    order = ranked(rows)
    known = [row for row in (rows if len(rows) <= MOST_PLOTTED else order) if row.estimates]
    plotted = known[:MOST_PLOTTED]
    if not plotted:
        return InfluenceView(order[:MOST_ROWS], {})
    if names is None:
        moved = {x: max(abs(row.estimates[x].shift) for row in plotted) for x in known[0].estimates}
        leading = [name for name in with_role(summary, "effect") if name in moved]
        names = list(dict.fromkeys([*leading, *sorted(moved, key=lambda name: -moved[name])]))
        names = names[: min(_MOST_PLOTS, _MOST_IN_ALL // len(plotted))]
    plots = {name: _plot(summary, name, plotted) for name in names if name in known[0].estimates}
    return InfluenceView(order[:MOST_ROWS], plots)


def _plot(summary: Summary, name: str, answers: list[AnswerWithout]) -> Forest:
    """Only the mean and sd are estimated, so the whole answer's quantiles are moved to fit them."""
    figures = summary.parameters[name]
    whole, mean, sd = interval(name, figures), figures.mean, figures.sd
    assert mean is not None
    assert sd
    rows = []
    for left_out, estimates in answers:
        one = estimates[name]
        quantiles = [one.mean + (quantile - mean) * one.sd / sd for quantile in whole.quantiles]
        label = left_out.name + ("" if left_out.reliable else " †")
        rows.append(ForestRow(label, quantiles, whole.unit))
    rows.append(whole._replace(name="With all", fused=True))
    return forest(rows, ratio=name in summary.ratios, reference=whole.quantiles[2])
