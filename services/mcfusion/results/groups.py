"""Each group's own effect as a table, and as `groups.csv`."""

from __future__ import annotations

from mcfusion.results.exports import table_csv
from mcfusion_core.results.document import Summary
from mcfusion_core.results.summary import PROBABILITIES

LABELS = ("factor", "level", "term")
COLUMNS = (*LABELS, "size", "mean", "sd", *(f"{100 * p:g}%" for p in PROBABILITIES), "mcse")


def group_rows(summary: Summary) -> list[tuple[str | float, ...]]:
    """In the order of `COLUMNS`."""
    return [
        (
            one.factor,
            one.level,
            one.term,
            one.size,
            one.mean,
            one.sd,
            *(one.quantiles[str(p)] for p in PROBABILITIES),
            one.mcse,
        )
        for one in summary.groups
    ]


def groups_csv(summary: Summary) -> bytes:
    return table_csv(COLUMNS, group_rows(summary))
