"""What the report shows of the answer without each sub-posterior: a table, and forest plots."""

from __future__ import annotations

from dataclasses import dataclass

from mcfusion.report.charts import MOST_ROWS, Forest, ForestRow, forest, with_role
from mcfusion.results.influence import AnswerWithout, answers_without, ranked
from mcfusion_core.results.document import Summary

# Rows of one plot, and of all the plots together.
MOST_PLOTTED = 30
_MOST_IN_ALL = 40
_MOST_PLOTS = 4
_SDS = (-2, -1, 0, 1, 2)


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


def _plot(summary: Summary, name: str, rows: list[AnswerWithout]) -> Forest:
    whole = summary.parameters[name]
    assert whole.mean is not None
    assert whole.sd is not None

    def row(label: str, mean: float, sd: float, fused: bool = False) -> ForestRow:
        return ForestRow(label, [mean + sds * sd for sds in _SDS], whole.sd, fused)

    found = [
        row(one.left_out.name + ("" if one.left_out.reliable else " †"), *one.estimates[name][:2])
        for one in rows
    ]
    found.append(row("With all", whole.mean, whole.sd, fused=True))
    return forest(found, ratio=name in summary.ratios, reference=whole.mean)
