"""Finding a table among what people put round it: titles above, and totals and notes below."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mcfusion_core.text import quoted
from mcfusion_workers.tables.cells import marks_of
from mcfusion_workers.tables.source import Source
from mcfusion_workers.tables.table import loosely

Row = Sequence[str]
SAMPLE_ROWS = 200
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum|summe|gesamt|average|mean|overall|pooled", re.IGNORECASE
)


def filled(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def matches(row: Row, expected: set[str]) -> int:
    return len(expected.intersection(loosely(cell) for cell in row if not marks_of(cell)))


def find_header(rows: Sequence[Row], expected: set[str]) -> int | None:
    """The row that names most of the expected columns, or else the fullest above the numbers."""
    widths = [len(filled(row)) for row in rows]
    above: list[int] = []
    best, most = None, 0
    numbers_began = False
    for index, row in enumerate(rows):
        if expected and most < len(expected) and (found := matches(row, expected)) > most:
            best, most = index, found
        if numbers_began or not widths[index] or (row[0].startswith("#") and _is_comment(row)):
            continue
        numbers = sum(bool(marks_of(cell)) for cell in row)
        numbers_began = numbers > 0 and 2 * widths[index] > max(widths)
        if not numbers_began or (not above and numbers < widths[index]):
            above.append(index)
    return best if best is not None else max(above, key=widths.__getitem__, default=None)


def _is_comment(row: Row) -> bool:
    """A header may start with a column of row numbers called `#`."""
    return row[0] != "#" or len(row) == 1


def is_footnote(row: Row) -> bool:
    """A lone phrase in the first column of a wider table."""
    return len(filled(row)) == 1 and bool(re.search(r"[^\W\d].*[ :]|^[#*]", row[0]))


def refuse_total(source: Source, row: Row, number: int, above: Sequence[Row]) -> None:
    """A last row of totals would pass for data whenever its label's column is not in use."""
    label = next(iter(filled(row)), "")
    if _SUMMARY.fullmatch(label.rstrip(":")) and not any(label in other for other in above):
        raise source.fault(
            f"{quoted(label)} looks like a summary, not data; delete the row", number
        )
