"""Finding a table among what people put round it: titles above, and totals and notes below."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mcfusion_core.text import quoted
from mcfusion_workers.io.tables.cells import marks_of
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table, loosely

Row = Sequence[str]
SAMPLE_ROWS = 200
TAIL_ROWS = 30
_SUMMARY = re.compile(
    r"(grand |sub-?)?totals?|sum|summe|gesamt|average|mean|overall|pooled", re.IGNORECASE
)


def filled(row: Row) -> list[str]:
    return [cell for cell in row if cell]


def matches(row: Row, expected: set[str]) -> int:
    return len(expected.intersection(loosely(cell) for cell in row if not marks_of(cell)))


def find_header(rows: Sequence[Row], expected: set[str]) -> int | None:
    """The row that names most of the expected columns, or else the fullest above the numbers."""
    best, most = None, 0
    for index, row in enumerate(rows):
        if most < len(expected) and (found := matches(row, expected)) > most:
            best, most = index, found
    if best is not None:
        return best
    cells = {index: filled(row) for index, row in enumerate(rows) if not _is_comment(row)}
    widest = max(map(len, cells.values()), default=0)
    wide = [i for i in cells if 2 * len(cells[i]) > widest]
    # A title may have a number in it, but data have numbers in one row after another.
    numeric = [any(map(marks_of, cells[i])) for i in wide] + [True]
    start = next((k for k in range(len(wide)) if numeric[k] and numeric[k + 1]), len(wide))
    above = [i for k, i in enumerate(wide[:start]) if not numeric[k]]
    partly_named = [i for i in wide[:1] if not all(map(marks_of, cells[i]))]
    return max(above or partly_named, key=lambda i: len(cells[i]), default=None)


def require_header(table: Table, rows: Sequence[Row], expected: set[str]) -> int:
    """As `find_header`, for the table's first rows, with a note of any title above it."""
    top = find_header(rows, expected)
    if top is None:
        problem = "has no header; add a first row that names the columns"
        raise table.source.fault(problem if any(map(filled, rows)) else "is empty; add the data")
    if any(map(filled, rows[:top])):
        table.note(f"the header is row {top + 1}, and the text above it was skipped")
    return top


def _is_comment(row: Row) -> bool:
    """A header may start with a column of row numbers called `#`."""
    return bool(row) and row[0].startswith("#") and (row[0] != "#" or len(row) == 1)


def last_data_row(table: Table, tail: dict[int, Row]) -> int | None:
    """Its number, if it is among these last rows. Those below it go into `table.footnotes`."""
    while tail:
        number, row = tail.popitem()
        if _is_footnote(row):
            table.note(f"row {number} was taken for a footnote and skipped")
            table.footnotes[number] = row[0]
        elif filled(row):
            _refuse_total(table.source, row, number, list(tail.values()))
            return number
    return None


def _is_footnote(row: Row) -> bool:
    """A lone phrase in the first column of a wider table."""
    return len(filled(row)) == 1 and bool(re.search(r"[^\W\d].*[ :]|^[#*]", row[0]))


def _refuse_total(source: Source, row: Row, number: int, above: Sequence[Row]) -> None:
    """A last row of totals would pass for data whenever its label's column is not in use."""
    label = next(iter(filled(row)), "")
    if _SUMMARY.fullmatch(label.rstrip(":")) and not any(label in other for other in above):
        raise source.fault(
            f"{quoted(label)} looks like a summary, not data; delete the row", number
        )
