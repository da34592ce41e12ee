"""Stata, SPSS and SAS, through ReadStat. Every kind of missing mark is read as missing."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyreadstat

from mcfusion_core.text import decode, quoted
from mcfusion_workers.io.tables.cells import DATES, tidy
from mcfusion_workers.io.tables.dates import counted_unit, date_writer
from mcfusion_workers.io.tables.formats import READSTAT, by_first_bytes
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table

# It has a character for every byte, so the bytes can be had back.
_UNDECODED = "ISO-8859-1"
_SPSS_ENCODING = re.compile(rb"\x07\0\0\0\x14\0\0\0\x01\0\0\0.\0\0\0([\w-]+)", re.DOTALL)
# The head of a strL, a text that any number of Stata's cells may point to, ends in its length.
_LONG_TEXT = re.compile(rb"GSO(?:.{8}|.{12})[\x81\x82](.{4})", re.DOTALL)


class StatisticalFile(Table):
    has_nulls = True
    encoding: str | None = None
    """What ReadStat is told, in place of what the file says."""

    def _open(self, expected: set[str]) -> None:
        with self.source.reading():
            self.reader = str(by_first_bytes(self.source.file.read(512), READSTAT))
            if self.reader == "read_xport":
                _check_transport(self.source)
            _, self.metadata = self._read(metadataonly=True)
        self.header = [tidy(self._text(name or "")) for name in self.metadata.column_names]

    def _read(self, positions: Sequence[int] = (), **options: Any) -> tuple[list[Any], Any]:
        """These columns, and the metadata."""
        names = [self.metadata.column_names[position] for position in positions]
        try:
            with self.source.file.on_disk() as path:
                columns, metadata = getattr(pyreadstat, self.reader)(
                    str(path),
                    output_format="dict",
                    disable_datetime_conversion=True,
                    usecols=names or None,
                    **({"encoding": self.encoding} if self.encoding else {}),
                    **options,
                )
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            is_text = isinstance(error, UnicodeDecodeError) or "convert string" in str(error)
            if self.encoding or not is_text:
                raise
            self.encoding = _UNDECODED
            self.note("some of its text is not in its encoding, and was read as Windows-1252")
            _, self.metadata = self._read(metadataonly=True)
            return self._read(positions, **options)
        return [columns[name] for name in names], metadata

    def _text(self, text: str) -> str:
        """Each is decoded apart, so that one bad byte does not garble all the others."""
        if not self.encoding or text.isascii():
            return text
        raw = text.encode(_UNDECODED)
        with suppress(UnicodeError, LookupError):
            return raw.decode(self._stated_encoding)
        with suppress(UnicodeError):
            return decode(raw)[0]
        return raw.decode(errors="backslashreplace")

    @cached_property
    def _stated_encoding(self) -> str:
        stated = _SPSS_ENCODING.search(self.source.file.read(2**24))
        return stated[1].decode() if stated else "utf-8"

    def value_labels(self, position: int) -> Mapping[float, str]:
        labels = {} if self.holds(position) else self._labels(position)
        return {float(code): tidy(x) for code, x in labels.items() if not isinstance(code, str)}

    def holds(self, position: int) -> str | None:
        return DATES if self._date_writer(position) else None

    def _labels(self, position: int) -> Mapping[Any, str]:
        labels = self.metadata.variable_value_labels.get(self.metadata.column_names[position], {})
        return {code: self._text(text) for code, text in labels.items()}

    def _kind(self, position: int) -> str:
        return str(self.metadata.readstat_variable_types[self.metadata.column_names[position]])

    def _format(self, position: int) -> str:
        return self.metadata.original_variable_types.get(self.metadata.column_names[position]) or ""

    def _date_writer(self, position: int) -> Callable[[float], str] | None:
        is_text = self._kind(position) == "string"
        return None if is_text else date_writer(self.reader, self._format(position))

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        names = [self.metadata.column_names[position] for position in positions or [0]]
        widths = [self.metadata.variable_storage_width.get(name, 8) for name in names]
        width = sum(max(8, width) for width in widths)
        self.source.check_unpacked(width * max(self.metadata.number_rows or 0, 0))
        if self.reader == "read_dta":
            self._check_long_texts([k for k in positions if self._kind(k) == "string"])
        # Not every file states its number of rows.
        most = self.source.unpacked_limit() // width + 1
        columns, _ = self._read(positions or [0], row_limit=min(most, 2**31 - 1))
        rows = len(columns[0])
        self.source.check_unpacked(width * rows)
        arrays = map(self._array, positions, columns)
        return [pa.chunked_array([array]) for array in arrays], range(1, rows + 1)

    def _check_long_texts(self, positions: Sequence[int]) -> None:
        """Where they could exceed the limit, they are first measured, a few rows at a time."""
        contents = self.source.file.read() if positions else b""
        order: Any = "big" if b"<byteorder>MSF" in contents[:80] else "little"
        lengths = (int.from_bytes(head[1], order) for head in _LONG_TEXT.finditer(contents))
        longest = max((length for length in lengths if length < len(contents)), default=0)
        step = self.source.unpacked_limit() // (longest * len(positions) + 1) + 1
        rows, size = self.metadata.number_rows or 0, 0
        for start in range(0, rows if rows > step else 0, step):
            columns, _ = self._read(positions, row_offset=start, row_limit=step)
            size += sum(len(cell or "") for column in columns for cell in column)
            del columns
            self.source.check_unpacked(size)

    def _array(self, position: int, cells: Any) -> pa.Array:
        kind = self._kind(position)
        if kind == "string" and (labels := self._labels(position)):
            name = quoted(self.header[position])
            self.note(f"the codes in {name} were replaced by their value labels")
            cells = [labels.get(cell, cell and self._text(cell)) for cell in cells]
        elif kind == "string" and self.encoding:
            cells = [cell and self._text(cell) for cell in cells]
        array = pa.array(cells, from_pandas=True)
        if unit := counted_unit(self._format(position)):
            self.note(f"{quoted(self.header[position])} was read as a number of {unit}")
        if write := self._date_writer(position):
            encoded = array.cast(pa.float64()).dictionary_encode()
            dates = pa.array(map(write, encoded.dictionary.to_pylist()), pa.string())
            return dates.take(encoded.indices)
        return array.cast(pa.float32()) if kind == "float" else array


def _check_transport(source: Source) -> None:
    """It has no count of rows, so whatever follows the first data set would pass for more."""
    contents = source.file.read()
    if contents.count(b"HEADER RECORD*******MEMB") > 1:
        raise source.fault("holds several SAS data sets; save each in a file of its own")
    if len(contents) % 80:
        raise source.fault("is a SAS transport file that was cut short; copy it again")
