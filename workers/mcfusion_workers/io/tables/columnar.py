"""Tables whose columns already have types: Parquet and Feather files, and data frames."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet

from mcfusion_core.limits import MAX_FILE_BYTES
from mcfusion_core.numerics.arrays import Indices
from mcfusion_workers.io.tables.cells import as_text, cells_in_use, in_days, tidy, unusual
from mcfusion_workers.io.tables.table import Table

PARQUET = b"PAR1"
_PLAIN_CELLS = (str, Real, Decimal, np.bool_, Enum, pd.Interval)


class ArrowTable(Table):
    """A file with an Arrow schema, whose metadata may say more than its types do."""

    has_nulls = True

    def _describe(self, schema: pa.Schema) -> None:
        self.schema = schema
        self.header = [tidy(name) for name in schema.names]
        metadata = schema.metadata or {}
        self.lists_levels = b"pandas" in metadata or b"r" in metadata
        indexes = (schema.pandas_metadata or {}).get("index_columns", ())
        self.indexes = {tidy(name) for name in indexes if isinstance(name, str)}
        spark = json.loads(metadata.get(b"org.apache.spark.sql.parquet.row.metadata", "{}"))
        self.spark_types = {one["name"]: str(one["type"]) for one in spark.get("fields", ())}

    def _columns(self, table: pa.Table, names: Sequence[str]) -> list[pa.ChunkedArray]:
        return [self._restored(name, table[name]) for name in names]

    def _restored(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        """Spark stores an interval as an integer, and Polars keeps an enum's order apart."""
        spark_type = self.spark_types.get(name, "")
        if spark_type.startswith(("interval year", "interval month")):
            raise self.source.fault("holds calendar intervals; convert it to numbers", column=name)
        if spark_type.startswith("interval"):
            return column.cast(pa.duration("us"))
        if not (levels := _enum_levels(self.schema.field(name))):
            return column
        repeats = np.arange(len(column))
        if pa.types.is_dictionary(column.type):
            column, repeats = cells_in_use(column)
        dictionary = pa.array(levels, pa.large_string())
        codes = (
            pc.index_in(column.cast(pa.large_string()), dictionary).combine_chunks().take(repeats)
        )
        return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, dictionary, ordered=True)])

    def _check_size(self, columns: int, rows: int) -> None:
        if 8 * columns * rows > MAX_FILE_BYTES:
            raise self.source.fault(
                f"its columns would take more than {MAX_FILE_BYTES // 2**30} GiB, which is the "
                "limit; split it into several files"
            )


def _enum_levels(field: pa.Field) -> list[str]:
    """They are written as in `3;low4;high`, each after its length in bytes."""
    metadata = field.metadata or {}
    text, levels = metadata.get(b"_PL_ENUM_VALUES2") or metadata.get(b"_PL_ENUM_VALUES"), []
    while text:
        size, _, text = text.partition(b";")
        levels.append(text[: int(size)].decode())
        text = text[int(size) :]
    return levels


class Parquet(ArrowTable):
    def _open(self, expected: set[str]) -> None:
        with self.source.reading(), self._reader() as file:
            self._describe(file.schema_arrow)
            self.metadata = file.metadata
        groups = range(self.metadata.num_row_groups)
        self.group_sizes = [self.metadata.row_group(group).num_rows for group in groups]

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices | range]:
        names = [self.schema.field(position).name for position in positions]
        self._check_size(len(names), self.metadata.num_rows)
        with self._reader(self.metadata) as file:
            if groups is None:
                table = file.read(names, use_threads=False)
                return self._columns(table, names), range(1, len(table) + 1)
            table = file.read_row_groups(groups, names, use_threads=False)
        starts = np.cumsum([1, *self.group_sizes])
        rows = np.concatenate([np.arange(starts[group], starts[group + 1]) for group in groups])
        return self._columns(table, names), rows

    @contextmanager
    def _reader(self, metadata: Any = None) -> Iterator[Any]:
        with self.source.file.open() as stream:
            # Pre-buffering would call the Python stream from Arrow's own threads.
            yield pyarrow.parquet.ParquetFile(stream, metadata=metadata, pre_buffer=False)


class Feather(ArrowTable):
    """Also Arrow's IPC files and streams."""

    def _open(self, expected: set[str]) -> None:
        with self.source.reading():
            self.contents = pa.py_buffer(self.source.file.read())
            self.kind = self.contents[:4].to_pybytes()
            if self.kind == b"FEA1":
                schema = pyarrow.feather.read_table(pa.BufferReader(self.contents)).schema
            else:
                start = pa.ipc.open_file if self.kind == b"ARRO" else pa.ipc.open_stream
                schema = start(self.contents).schema
            self._describe(schema)

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        batches, size = [], 0
        try:
            for batch in self._batches(list(positions)):
                size += batch.nbytes
                self.source.check_unpacked(size)
                # Arrow trusts a file's offsets, and would read past its end.
                batch.validate(full=True)
                batches.append(batch)
        except pa.ArrowMemoryError:
            raise self.source.fault(
                "is damaged, or too large for the memory; save it again, as Parquet"
            ) from None
        schema = pa.schema([self.schema.field(position) for position in positions])
        table = pa.Table.from_batches(batches, schema)
        self._check_size(len(positions), len(table))
        return self._columns(table, schema.names), range(1, len(table) + 1)

    def _batches(self, positions: list[int]) -> Iterator[pa.RecordBatch]:
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        if self.kind == b"FEA1":
            table = pyarrow.feather.read_table(pa.BufferReader(self.contents))
            yield from table.select(positions).to_batches()
        elif self.kind == b"ARRO":
            from pyarrow.dataset import IpcFileFormat

            rows = IpcFileFormat().make_fragment(self.contents).count_rows()
            self._check_size(len(positions), rows)
            file = pa.ipc.open_file(self.contents, options=options)
            yield from map(file.get_batch, range(file.num_record_batches))
        else:
            yield from pa.ipc.open_stream(self.contents, options=options)


class InMemoryTable(Table):
    """Of pandas, Polars or Arrow; a structured array; or a mapping of names to columns."""

    has_nulls = True

    def _open(self, expected: set[str]) -> None:
        data = self._data()
        try:
            if isinstance(data, pd.DataFrame):
                named = [name for name in data.index.names if name and name not in data.columns]
                self.frame = data.reset_index(named) if named else data
                self.indexes, self.lists_levels = {tidy(str(name)) for name in named}, True
            elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
                self.frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
                self.lists_levels = True
            else:
                self.frame = pa.table(data).to_pandas()
        except (TypeError, ValueError, AttributeError, pa.ArrowException):
            raise self.source.fault(
                "is not a table; give a path, a data frame, or named columns of equal length"
            ) from None
        self.header = [tidy(str(name)) for name in self.frame.columns]

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        columns = [_to_arrow(self.frame.iloc[:, position]) for position in positions]
        return columns, range(1, len(self.frame) + 1)

    def _data(self) -> Any:
        return self.source.value

    def to_arrow(self) -> pa.Table:
        """Saved as Parquet, it is read just as this table is."""
        columns = [_to_arrow(column) for _, column in self.frame.items()]
        table = pa.table(columns, names=list(map(str, self.frame.columns)))
        layout = {"index_columns": sorted(self.indexes), "column_indexes": [], "columns": []}
        metadata = {"pandas": json.dumps(layout)} if self.lists_levels else None
        return table.replace_schema_metadata(metadata)


def _to_arrow(column: pd.Series) -> pa.ChunkedArray:
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = _to_arrow(column.cat.categories.to_series())
        if pa.types.is_duration(levels.type):
            levels = in_days(levels)
        # Parquet keeps a dictionary only if it is of text.
        texts = as_text(levels) if unusual(levels) else levels.cast(pa.string())
        codes = pa.array(column.cat.codes.to_numpy(), mask=column.isna().to_numpy())
        ordered = bool(column.cat.ordered)
        values = pa.DictionaryArray.from_arrays(codes, texts.combine_chunks(), ordered=ordered)
        return pa.chunked_array([values])
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Cells of several types, or of none that Arrow has.
        values = pa.array(column.map(str, na_action="ignore").astype(object), from_pandas=True)
        if not all(issubclass(kind, _PLAIN_CELLS) for kind in set(map(type, column.dropna()))):
            values = pa.StructArray.from_arrays([values], ["object"])  # Refused only if it is used.
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
