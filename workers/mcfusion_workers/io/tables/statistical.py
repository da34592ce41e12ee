"""Stata, SPSS and SAS, through ReadStat. Every kind of missing mark is read as missing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyreadstat

from mcfusion_core.text import quoted
from mcfusion_workers.io.tables.cells import tidy
from mcfusion_workers.io.tables.formats import READSTAT, by_first_bytes
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table


class StatisticalFile(Table):
    has_nulls = True

    def _open(self, expected: set[str]) -> None:
        self.options: dict[str, str] = {}
        with self.source.reading():
            self.reader = str(by_first_bytes(self.source.file.read(512), READSTAT))
            if self.reader == "read_xport":
                _check_transport(self.source)
            _, self.metadata = self._read(metadataonly=True)
        self.stored_names: list[str] = self.metadata.column_names
        self.header = [tidy(name or "") for name in self.stored_names]

    def _read(self, **options: Any) -> tuple[Any, Any]:
        try:
            with self.source.file.on_disk() as path:
                read = getattr(pyreadstat, self.reader)
                columns, metadata = read(str(path), output_format="dict", **self.options, **options)
        except UnicodeDecodeError:
            if self.options:
                raise
            self.options = {"encoding": "WINDOWS-1252"}
            self.note("its text is not UTF-8, so it was read as Windows-1252")
            return self._read(**options)
        return columns, metadata

    def value_labels(self, position: int) -> Mapping[float, str]:
        labels = self._labels(self.stored_names[position]).items()
        return {float(code): tidy(text) for code, text in labels if not isinstance(code, str)}

    def _labels(self, name: str) -> Mapping[Any, str]:
        labels: Mapping[Any, str] = self.metadata.variable_value_labels.get(name, {})
        return labels

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        names = [self.stored_names[position] for position in positions] or self.stored_names[:1]
        widths = self.metadata.variable_storage_width
        width = sum(max(8, widths.get(name, 8)) for name in names)
        self.source.check_unpacked(width * max(self.metadata.number_rows or 0, 0))
        # Not every file states its number of rows.
        most = self.source.unpacked_limit() // width + 1
        columns, _ = self._read(usecols=names, row_limit=min(most, 2**31 - 1))
        rows = len(columns[names[0]])
        self.source.check_unpacked(width * rows)
        arrays = [self._array(name, columns[name]) for name in names[: len(positions)]]
        return [pa.chunked_array([array]) for array in arrays], range(1, rows + 1)

    def _array(self, name: str, cells: Any) -> pa.Array:
        kind = self.metadata.readstat_variable_types[name]
        if kind == "string" and (labels := self._labels(name)):
            self.note(f"the codes in {quoted(name)} were replaced by their value labels")
            cells = [labels.get(cell, cell) for cell in cells]
        array = pa.array(cells, from_pandas=True)
        if kind == "float" and pa.types.is_floating(array.type):
            # Stata's default has seven digits. As typed, 0.1 must equal a formula's 0.1.
            return array.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
        return array


def _check_transport(source: Source) -> None:
    """It has no count of rows, so whatever follows the first data set would pass for more."""
    contents = source.file.read()
    if contents.count(b"HEADER RECORD*******MEMB") > 1:
        raise source.fault("holds several SAS data sets; save each in a file of its own")
    if len(contents) % 80:
        raise source.fault("is a SAS transport file that was cut short; copy it again")
