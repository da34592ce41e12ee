"""Observed and fitted curves, with the numbers at risk and the restricted means."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from mcfusion.report.series import Series, SeriesPlot
from mcfusion_core.results.document import Summary, Table

_MOST_PLOTS = 12


class Curves(NamedTuple):
    plots: list[SeriesPlot]
    rows: Table
    restricted_means: Table
    restricted_mean_effects: Table
    has_causes: bool


def view(summary: Summary) -> Curves | None:
    if not (rows := summary.tables.get("survival")):
        return None
    panels: dict[str, Table] = defaultdict(list)
    for row in rows:
        panels[", ".join(str(row[key]) for key in ("stratum", "cause") if row[key])].append(row)
    groups = [*dict.fromkeys(row["group"] for row in rows)]
    by = summary.label(str(rows[0]["by_column"]))
    plots = [_plot(title, panels[title], by, groups) for title in [*panels][:_MOST_PLOTS]]
    means = (summary.tables.get(x, []) for x in ("restricted_means", "restricted_mean_effects"))
    return Curves(plots, rows, next(means), next(means), bool(rows[0]["cause"]))


def _plot(title: str, rows: Table, by: str, groups: list[str | int | float | None]) -> SeriesPlot:
    start, series = (0.0 if rows[0]["cause"] else 1.0), []
    for colour, group in enumerate(groups):
        if chosen := [row for row in rows if row["group"] == group]:
            times = [0.0, *(row["time"] for row in chosen)]
            mean, lower, upper, observed = (
                [start, *(row[key] for row in chosen)]
                for key in ("mean", "2.5%", "97.5%", "observed")
            )
            label = None if group is None else f"{by} {group}"
            series.append(Series(label, times, mean, (lower, upper), colour=colour))
            series.append(Series(None, times[1:], observed[1:], style="points", colour=colour))
    y_label = "Cumulative incidence" if rows[0]["cause"] else "Survival"
    return SeriesPlot(series, "Time", y_label, title, y_includes=(0, start))
