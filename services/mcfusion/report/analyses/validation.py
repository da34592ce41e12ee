"""Each site, as the answer without it predicts it."""

from __future__ import annotations

from itertools import groupby, islice
from typing import NamedTuple

from mcfusion.report.series import Series, SeriesPlot
from mcfusion_core.results.document import Summary, Table

_MOST_PLOTS = 12


class Validation(NamedTuple):
    rows: Table
    plots: list[SeriesPlot]


def view(summary: Summary) -> Validation | None:
    if not (rows := summary.tables.get("validation")):
        return None
    sites = groupby(summary.tables.get("validation_bins", []), lambda row: str(row["site"]))
    return Validation(rows, [_plot(site, [*bins]) for site, bins in islice(sites, _MOST_PLOTS)])


def _plot(site: str, bins: Table) -> SeriesPlot:
    x, y = ([row[column] for row in bins] for column in ("predicted", "observed"))
    values = [float(value) for value in (*x, *y) if value is not None]
    ends = [min(values, default=0.0), max(values, default=1.0)]
    series = [Series(None, ends, ends, style="dashes", colour=1)]
    series.append(Series(None, x, y, style="points", colour=0))
    return SeriesPlot(series, "Predicted", "Observed", site)
