"""Excel's .xlsx."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import islice
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa

from mcfusion_core.limits import MAX_SHEET_CELLS
from mcfusion_core.numerics.arrays import Indices
from mcfusion_core.text import listed, quoted, suggestion
from mcfusion_workers.io.tables import layout
from mcfusion_workers.io.tables.cells import evident_marks, tidy
from mcfusion_workers.io.tables.compression import checked_zip
from mcfusion_workers.io.tables.layout import SAMPLE_ROWS, TAIL_ROWS, Row, filled
from mcfusion_workers.io.tables.table import Table, loosely

# What each takes of the limit on unpacking. openpyxl streams these parts, and builds the others.
_STREAMED = re.compile(
    r"xl/(worksheets/[^/]*|sharedStrings\.xml|calcChain\.xml|(pivot|media|draw|comm).*)"
)
_BYTES_PER_STREAMED_ELEMENT, _BYTES_PER_ELEMENT, _BYTES_PER_ROW = 16, 256, 24


class Workbook(Table):
    size = 0
    """Of the rows so far, on any sheet. Gaps and shared text take almost no room in the file."""

    def _open(self, expected: set[str]) -> None:
        with self.source.reading(), self.source.file.open() as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of styles and extensions that openpyxl lacks.
            self._check_parts(checked_zip(self.source, file))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheet = self._choose(book.worksheets, expected)
            values = list(self._values(sheet))
        top = layout.require_header(self, list(map(self._text, values[:SAMPLE_ROWS])), expected)
        self.header = list(self._text(values[top]))
        numbered = enumerate(values[top + 1 :], top + 2)
        self.rows = {number: row for number, row in numbered if row and filled(self._text(row))}
        if len(filled(self.header)) > 1:
            tail = list(self.rows.items())[-TAIL_ROWS:]
            layout.last_data_row(self, {number: self._text(row) for number, row in tail})
        for number in self.footnotes:
            del self.rows[number]
        texts = (cell for row in self.rows.values() for cell in row if isinstance(cell, str))
        if "," in (marks := evident_marks(texts)):
            self.mark = "," if len(marks) == 1 else None

    def _check_parts(self, archive: zipfile.ZipFile) -> None:
        size = 0
        for member in archive.infolist():
            each = (
                _BYTES_PER_STREAMED_ELEMENT
                if _STREAMED.fullmatch(member.filename)
                else _BYTES_PER_ELEMENT
            )
            with archive.open(member) as part:
                while block := part.read(2**22):
                    if b"<!ENTITY" in block:
                        raise self.source.fault("defines XML entities; save it again from Excel")
                    size += each * (block.count(b"<") - block.count(b"</"))
                    self.source.check_unpacked(size)

    def _choose(self, sheets: Sequence[Any], expected: set[str]) -> Any:
        if (wanted := self.source.sheet) is not None:
            for sheet in sheets:
                if loosely(sheet.title) == loosely(wanted):
                    return sheet
            cure = suggestion(wanted, [sheet.title for sheet in sheets])
            raise self.source.fault(f"there is no sheet {quoted(wanted)}; {cure}")
        found = {}
        for sheet in sheets:
            rows = [self._text(row) for row in islice(self._values(sheet), SAMPLE_ROWS)]
            if sheet.sheet_state == "visible" and any(map(filled, rows)):
                found[sheet] = max(layout.matches(row, expected) for row in rows)
        if not found:
            raise self.source.fault("is empty; add the data")
        best = [sheet for sheet in found if found[sheet] == max(found.values())]
        if len(best) > 1:
            names = listed(sheet.title for sheet in best)
            raise self.source.fault(f"the data could be on any of {names}; name one with `sheet`")
        if len(found) > 1:
            self.note(f"the sheet {quoted(best[0].title)} was read")
        return best[0]

    def _text(self, row: Sequence[object]) -> Row:
        return ["" if cell is None else tidy(str(cell)) for cell in row]

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices]:
        columns = [self._column(position) for position in positions]
        return [pa.chunked_array([column]) for column in columns], np.array([*self.rows], dtype=int)

    def _column(self, position: int) -> pa.Array:
        cells = [row[position] if position < len(row) else None for row in self.rows.values()]
        if all(cell is None or type(cell) in (int, float) for cell in cells):
            return pa.array([None if cell is None else float(cell) for cell in cells], pa.float64())
        if all(cell is None or isinstance(cell, timedelta) for cell in cells):
            return pa.array(cells, pa.duration("us"))
        mark = self.source.decimal or self.mark or "."
        return pa.array(
            [
                str(cell).replace(".", mark) if isinstance(cell, float) else self._text([cell])[0]
                for cell in cells
            ],
            pa.string(),
        )

    def _values(self, sheet: Any) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()  # Some writers record the wrong size, which would cut rows off.
        cells = 0
        for row in sheet.iter_rows(values_only=True):
            cells += len(row) + 1
            self.size += _BYTES_PER_ROW + 8 * len(row) + sum(len(x) for x in row if type(x) is str)
            self.source.check_unpacked(self.size)
            if cells > MAX_SHEET_CELLS:
                raise self.source.fault(
                    f"spans more than {MAX_SHEET_CELLS:,} cells, which is the limit for a sheet; "
                    "save it as CSV or Parquet"
                )
            yield row
