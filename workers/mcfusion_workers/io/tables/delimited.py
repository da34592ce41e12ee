"""CSV and its relatives, in any common encoding and with any usual separator."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcfusion_core.numerics.arrays import Indices, Mask
from mcfusion_core.text import LEGACY_ENCODING, counted, decode, quoted, undecodable, wide_encoding
from mcfusion_workers.io.tables import layout
from mcfusion_workers.io.tables.cells import evident_marks, tidy
from mcfusion_workers.io.tables.layout import SAMPLE_ROWS, TAIL_ROWS, Row, filled
from mcfusion_workers.io.tables.source import FEWER_LINES
from mcfusion_workers.io.tables.table import Table

_SEPARATORS = ",;\t| "
_SAMPLE_BYTES = 2**18
# What each takes of the limit on unpacking, for the memory or the time that it costs.
_BYTES_PER_ROW, _BYTES_PER_SAMPLED_CELL, _BYTES_PER_ABSENT_CELL, _BYTES_PER_ODD_ROW = (
    10,
    64,
    16,
    256,
)
_CURE = "save it as CSV in UTF-8, Parquet or .xlsx"


class Delimited(Table):
    def _open(self, expected: set[str]) -> None:
        self.raw = self._utf8()
        self.lines = self.source.check_lines(self.raw, _BYTES_PER_ROW)
        lines = self._first_lines()
        sampled = max(sum(line.count(separator) for line in lines) for separator in _SEPARATORS)
        self.source.check_unpacked(_BYTES_PER_SAMPLED_CELL * sampled)
        declared = re.fullmatch(r'"?sep=([,;\t|])"?\s*', lines[0] if lines else "")
        if declared:
            lines[0] = "\n"
        samples = {
            separator: _sample(lines, separator)
            for separator in (declared[1] if declared else _SEPARATORS)
            if separator == "," or any(separator in line for line in lines)
        }
        fits = {separator: _fit(rows, expected) for separator, (rows, _) in samples.items()}
        if " " in fits and fits[" "][1] < 0.8:
            del fits[" "]  # Any title or footnote has spaces.
        self.separator = max(fits, key=fits.__getitem__, default=",")
        if not fits or not fits[self.separator][1]:
            self.separator = "\x1f"  # One column, whose commas can only be part of its cells.
        rows, ends = _sample(lines, self.separator)
        top = layout.require_header(self, rows, expected)
        self.first_row = top + 2
        self.body = self.raw[len("".join(self._first_lines()[: ends[top]]).encode()) :]
        del self.raw
        if self.separator == " ":
            self.body = _single_spaced(self.body.decode()).encode()
        self.header = self._aligned(
            list(rows[top]), [row for row in rows[top + 1 :] if filled(row)]
        )
        marks = evident_marks({cell for row in rows[top + 1 :] for cell in row})
        if marks or self.separator == ";":
            self.mark = marks.pop() if len(marks) == 1 else None

    def _utf8(self) -> bytes:
        with self.source.reading():
            raw = self.source.file.read()
        raw = raw.removeprefix(codecs.BOM_UTF8)
        try:
            if not raw.isascii() or wide_encoding(raw[:1024]):
                text, encoding = decode(raw)
                raw = text.encode()
                if encoding == LEGACY_ENCODING:
                    self.note("it is not UTF-8, so it was read as Windows-1252")
        except UnicodeDecodeError as error:
            raise self.source.fault(f"{undecodable(error)}; {_CURE}") from None
        if b"\0" in raw:
            raise self.source.fault(f"has NUL bytes, so it is damaged or not a table; {_CURE}")
        return raw.removesuffix(b"\x1a").replace(b"\r\r\n", b"\n")

    def _first_lines(self) -> list[str]:
        lines, size = [], 0
        for line in islice(_lines(self.raw), 5 * SAMPLE_ROWS):
            lines.append(line)
            if (size := size + len(line)) > _SAMPLE_BYTES and len(lines) > 20:
                break
        return lines

    def _aligned(self, header: list[str], rows: Sequence[Row]) -> list[str]:
        """The header, allowing for a separator that ends each line and for R's row names."""
        widths = Counter(len(row) for row in rows if len(filled(row)) > 1)
        width = max(widths, key=widths.__getitem__, default=len(header))
        if not any(filled(row[min(width, len(header)) :]) for row in [header, *rows]):
            return (header + [""] * width)[:width]
        if width == len(header) + 1 and re.match(rb'"\d+"', self.body[:20]):
            return ["", *header]
        return header

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices | range]:
        table, numbers = self._parse(positions)
        blank = _blank(table)
        if blank.any() and len(positions) < len(self.header):
            # An empty row is no data, whereas a row that is empty only here has missing values.
            blank = _blank(self._parse(range(len(self.header)))[0])
        keep = ~blank & (numbers <= self._last_row(int(numbers[-1]) if len(numbers) else 0))
        if keep.all():
            return table.columns, numbers
        return table.filter(keep).columns, numbers[keep]

    def _parse(self, positions: Sequence[int]) -> tuple[pa.Table, Indices]:
        names = [str(position) for position in positions] or ["0"]
        # An empty line is parsed as a whole row, however little of the file it takes.
        absent = self.lines * (len(self.header) + 1) - len(self.body)
        self.source.check_unpacked(_BYTES_PER_ABSENT_CELL * absent, FEWER_LINES)
        self.source.check_cells(self.lines * len(names))
        odd: dict[int, str] = {}
        most_odd = self.source.unpacked_limit() // _BYTES_PER_ODD_ROW

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            odd[row.number + self.first_row - 1] = row.text
            return "skip" if len(odd) <= most_odd else "error"

        try:
            table = self._read_csv(names, set_aside)
        except pa.ArrowInvalid:
            if len(odd) > most_odd:
                self._check_odd_rows(odd, max(odd))
                self.source.check_unpacked(_BYTES_PER_ODD_ROW * len(odd), FEWER_LINES)
            raise
        self.records = len(table) + len(odd)
        self._check_quotes()
        if odd:
            self._check_odd_rows(odd, self._last_row(self.first_row + self.records))
        numbers = np.arange(self.records) + self.first_row
        return table, np.delete(numbers, [number - self.first_row for number in odd])

    def _read_csv(self, names: list[str], set_aside: Callable[[Any], str]) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(self.body or b"\n"),
            # Rows are numbered only when one thread reads them.
            pyarrow.csv.ReadOptions(
                column_names=[str(j) for j in range(len(self.header))],
                use_threads=False,
                block_size=2**24,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=b'"' in self.body,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=names,
                null_values=[""],
                strings_can_be_null=True,
            ),
        )

    def _check_quotes(self) -> None:
        """A quote that is never closed would swallow the rows after it."""
        if b'"' not in self.body:
            return
        breaks = self.body.count(b"\n") or self.body.count(b"\r")
        if breaks + (not self.body.endswith((b"\n", b"\r"))) == self.records:
            return
        number = self.first_row
        try:
            for _ in csv.reader(_lines(self.body), delimiter=self.separator, strict=True):
                number += 1
        except csv.Error:
            raise self.source.fault("a quote is not closed; close or remove it", number) from None

    def _check_odd_rows(self, odd: dict[int, str], last: int) -> None:
        others = {number: text for number, text in odd.items() if not text.startswith("#")}
        if len(others) < len(odd):
            self.note("lines that start with # were skipped")
        for number, text in others.items():
            row = next(csv.reader([text], delimiter=self.separator), [])
            if number <= last and any(map(tidy, filled(row))):
                raise self.source.fault(
                    f"has {counted(len(row), 'cell')} where the header has {len(self.header)} "
                    f"({quoted(text)}); fix the row, and quote any cell that holds the separator",
                    number,
                )

    def _last_row(self, default: int) -> int:
        """The number of the last row of data, above any footnotes."""
        lines = self.body[-_SAMPLE_BYTES:].splitlines(keepends=True)[-TAIL_ROWS:]
        tail, _ = _sample([line.decode(errors="replace") for line in lines], self.separator)
        numbered = dict(enumerate(tail, self.first_row + self.records - len(tail)))
        last = layout.last_data_row(self, numbered) if len(self.header) > 1 else None
        return default if last is None else last


def _lines(raw: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")


def _single_spaced(text: str) -> str:
    return re.sub(r"(?m)^ +| +(?= |\r|$)", "", text)


def _sample(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
    """The first rows, and the line that each ends on."""
    reader = csv.reader(
        map(_single_spaced, lines) if separator == " " else lines, delimiter=separator
    )
    rows: list[Row] = []
    ends = []
    with suppress(csv.Error):
        for row in islice(reader, SAMPLE_ROWS):
            rows.append([tidy(cell) for cell in row])
            ends.append(reader.line_num)
    return rows, ends


def _fit(rows: Sequence[Row], expected: set[str]) -> tuple[int, float]:
    """How well a separator does: expected columns found, then rows as wide as the header."""
    top = layout.find_header(rows, expected)
    if top is None:
        return 0, 0.0
    found, width = layout.matches(rows[top], expected), len(rows[top])
    if width == 1:
        return found, 0.0
    alike = sum(len(row) > 1 and abs(len(row) - width) <= 1 for row in rows[top:] if filled(row))
    return found, alike / sum(1 for row in rows if filled(row))


def _blank(table: pa.Table) -> Mask:
    blank = np.ones(len(table), dtype=bool)
    for column in table.columns:
        if blank.any():
            blank &= np.asarray(pc.utf8_is_space(column).fill_null(True))
    return blank
