"""Each group's own effect as a table, and as `groups.csv`."""

from __future__ import annotations

import csv
import io

from mcfusion.results.exports import as_text
from mcfusion_core.results.document import Summary
from mcfusion_core.results.summary import PROBABILITIES

LABELS = ("factor", "level", "term")
COLUMNS = (*LABELS, "size", "mean", "sd", *(f"{100 * p:g}%" for p in PROBABILITIES), "mcse")
HEADER = ",".join(COLUMNS).encode() + b"\n"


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
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in group_rows(summary):
        writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row)
    return HEADER + text.getvalue().encode()
