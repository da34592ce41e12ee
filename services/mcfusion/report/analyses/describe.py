"""Table 1 as a paper prints it, with the groups side by side, and a plot of their differences."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from mcfusion.report.charts import MOST_PLOTTED, MOST_ROWS
from mcfusion.report.numbers import MISSING, Axis, percent, rounded
from mcfusion_core.results.document import RunDescription

_MOST_SITES = 12
Row = dict[str, Any]


class Printed(NamedTuple):
    site: str | None
    headings: list[str]
    lines: list[list[str]]


class View(NamedTuple):
    tables: list[Printed]
    """The pooled one first."""
    differences: list[tuple[str, float]]
    axis: Axis
    by: str | None
    compared: str
    has_withheld: bool
    has_more: bool


def view(summary: RunDescription) -> View | None:
    table: list[Row] = summary.tables.get("describe", [])
    rows = [row for row in table if row["variable"] != row["by"]]
    if not rows:
        return None
    sites = [*dict.fromkeys(row["site"] for row in rows)]
    shown = sites[: 1 + _MOST_SITES]
    has_groups = any(row["group"] is not None for row in rows)
    if has_groups:
        tables = [_printed(summary, [x for x in rows if x["site"] == s], "group") for s in shown]
    else:
        tables = [_printed(summary, [x for x in rows if x["site"] in shown], "site")]
    pooled = [x for x in rows if x["site"] is None and x["group"] is None and x["smd"] is not None]
    pooled.sort(key=lambda row: -abs(row["smd"]))
    differences = [(_name(summary, row), row["smd"]) for row in pooled[:MOST_PLOTTED]]
    ends = [-0.1, 0.1, *(value for _, value in differences)]
    return View(
        tables,
        differences,
        Axis.around(min(ends), max(ends)),
        by=summary.label(rows[0]["by"]) if has_groups else None,
        compared="group" if has_groups else "site",
        has_withheld=any(row["withheld"] for row in rows),
        has_more=len(sites) > len(shown) or len(tables[0].lines) == MOST_ROWS,
    )


def _printed(summary: RunDescription, rows: list[Row], across: str) -> Printed:
    """`across` is the key whose values stand side by side, after the figures of all rows."""
    lines: defaultdict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        lines[row["variable"], row["level"]].append(row)
    headings = ["", "All", *(row[across] for row in next(iter(lines.values()))[1:])]
    cells = [[_name(summary, line[0]), *map(_figures, line)] for line in lines.values()]
    extras = {
        "Missing": [_missing(line[0]) for line in lines.values()],
        "SMD": ["" if x["smd"] is None else rounded(x["smd"], 0.1, 2) for x, *_ in lines.values()],
    }
    for heading, column in extras.items():
        if any(column):
            headings.append(heading)
            cells = [[*line, cell] for line, cell in zip(cells, column, strict=True)]
    return Printed(rows[0]["site"], headings, cells[:MOST_ROWS])


def _name(summary: RunDescription, row: Row) -> str:
    if row["kind"] == "total":
        return str(row["variable"].strip("()").capitalize())
    return summary.label(row["variable"]) + (f": {row['level']}" if row["level"] else "")


def _figures(row: Row) -> str:
    count, mean, sd = row["n"], row["mean"], row["sd"]
    if count is None:
        return "withheld"
    if row["kind"] == "number":
        return MISSING if mean is None else f"{rounded(mean, sd)} ({rounded(sd) if sd else 0})"
    if row["kind"] == "levels":
        return f"{count:,} ({percent(mean)})"
    return f"{count:,}" if isinstance(count, int) else rounded(count, min(count, 100.0))


def _missing(row: Row) -> str:
    if row["missing"] is None and row["kind"] != "total":
        return "withheld"
    return f"{row['missing']:,}" if row["missing"] else ""
