"""Each average effect: its table, and a forest plot, a curve, or risks against time."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from mcfusion.report.charts import Forest, ForestRow, forest
from mcfusion.report.series import Series, SeriesPlot
from mcfusion_core.results.document import Summary

Rows = list[dict[str, Any]]
K = TypeVar("K", bound=Hashable)

_MOST_SERIES, _MOST_PLOTS, _MOST_PLOTTED = 8, 6, 40


@dataclass(frozen=True)
class View:
    of: str
    by: str | None
    rows: Rows
    notes: list[str]
    """Those that hold for every row."""
    forests: list[Forest]
    curves: list[SeriesPlot]


def view(summary: Summary) -> list[View] | None:
    def effect(row: dict[str, Any]) -> tuple[str, str | None]:
        return row["of"], row["by_column"]

    curves, views = _grouped(summary.tables.get("effect_curves", []), effect), []
    for (of, by), rows in _grouped(summary.tables.get("effects", []), effect).items():
        notes = {row["note"] for row in rows}
        known = [row for row in rows if row["mean"] is not None]
        timed = rows[0]["time"] is not None
        if points := curves.get((of, by)):
            y_label = "Average risk" if timed else "Average outcome"
            plots = _plots(points, "value", summary.label(of), y_label)
        else:
            values = [row for row in known if timed and not _is_contrast(row, known)]
            plots = _plots(values, "time", "Time", "Average risk")
        forests = [] if timed or points else _forests(known)
        views.append(View(of, by, rows, [*filter(None, notes)] * (len(notes) == 1), forests, plots))
    return views or None


def _grouped(rows: Rows, key: Callable[[dict[str, Any]], K]) -> dict[K, Rows]:
    groups: dict[K, Rows] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _is_contrast(row: dict[str, Any], rows: Rows, signs: str = "-/") -> bool:
    return any(row["quantity"].endswith(f" {sign} {rows[0]['quantity']}") for sign in signs)


def _label(row: dict[str, Any], *keys: str) -> str:
    names = {"by": row["by_column"], "quantity": row["of"]}
    return ", ".join(f"{names.get(x, x)} {row[x]}" for x in keys if row.get(x) is not None)


def _forests(rows: Rows) -> list[Forest]:
    """The values, and on another axis their differences. The thick line has no length."""
    values = [row for row in rows if not _is_contrast(row, rows)]
    differences = [row for row in rows if _is_contrast(row, rows, "-")]
    return [
        forest(
            [
                ForestRow(
                    _label(row, "quantity", "by", "outcome"),
                    [row["2.5%"], *[row["mean"]] * 3, row["97.5%"]],
                    row["sd"],
                )
                for row in some[:_MOST_PLOTTED]
            ]
        )
        for some in (values, differences)
        if some
    ]


def _plots(rows: Rows, across: str, x_label: str, y_label: str) -> list[SeriesPlot]:
    panels, lines = ("by", "outcome"), ("quantity",)
    if across == "value":
        panels, lines = ("outcome", "time"), ("by",)
    plots = []
    for title, panel in _grouped(rows, lambda row: _label(row, *panels)).items():
        series = []
        for label, line in _grouped(panel, lambda row: _label(row, *lines)).items():
            x, y, low, high = ([row[k] for row in line] for k in (across, "mean", "2.5%", "97.5%"))
            series.append(Series(label, x, y, (low, high), "line" if len(x) > 2 else "points"))
        plots.append(SeriesPlot(series[:_MOST_SERIES], x_label, y_label, title))
    return plots[-_MOST_PLOTS:]
