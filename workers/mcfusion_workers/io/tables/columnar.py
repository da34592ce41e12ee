"""Tables whose columns already have types: Parquet and Feather files, and data frames."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet

from mcfusion_core.numerics.arrays import Indices
from mcfusion_workers.io.reference import LocalFile
from mcfusion_workers.io.tables.arrow_sizes import batch_sizes, page_sizes, shared_text
from mcfusion_workers.io.tables.cells import NESTED, as_text, cells_in_use, in_days, tidy, unusual
from mcfusion_workers.io.tables.compression import UnpackedFile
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

    def is_categorical(self, position: int, stored: pa.ChunkedArray) -> bool:
        field = self.schema.field(position)
        return bool(pa.types.is_dictionary(field.type) or _enum_levels(field))

    def _columns(self, table: pa.Table, names: Sequence[str]) -> list[pa.ChunkedArray]:
        self.source.check_unpacked(
            sum(shared_text(x) for name in names for x in table[name].chunks)
        )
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
        with self.source.reading(), self.source.file.open() as stream:
            file = _parquet_file(stream)
            self._describe(file.schema_arrow)
            self.metadata, self.paths = file.metadata, file.reader.column_paths
        groups = range(self.metadata.num_row_groups)
        self.group_sizes = [self.metadata.row_group(group).num_rows for group in groups]

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices | range]:
        names = [self.schema.field(position).name for position in positions]
        chosen = range(len(self.group_sizes)) if groups is None else groups
        # The whole file has twice the room of the row groups that are read at once.
        rows = max(sum(self.group_sizes[k] for k in chosen), sum(self.group_sizes) // 2)
        self.source.check_cells(rows * max(len(names), 1))
        with self.source.file.open() as stream:
            table = self._read(stream, names, chosen)
        if groups is None:
            return self._columns(table, names), range(1, len(table) + 1)
        starts = np.cumsum([1, *self.group_sizes])
        numbers = np.concatenate([np.arange(starts[group], starts[group + 1]) for group in groups])
        return self._columns(table, names), numbers

    def _read(self, stream: IO[bytes], names: list[str], groups: Sequence[int]) -> pa.Table:
        """Text comes as dictionaries, so that a label in many rows takes its room only once."""
        for name in names:
            # Its rows could hold any number of values, and would be refused once they were read.
            if pa.types.is_nested(self.schema.field(name).type):
                raise self.source.fault(NESTED, column=tidy(name))
        leaves = [k for k, path in enumerate(self.paths) if path[0] in names]
        texts, piecemeal = self._measure(stream, leaves, groups)
        file = _parquet_file(stream, metadata=self.metadata, read_dictionary=texts)
        whole = [name for name in names if name not in piecemeal]
        table = file.read_row_groups(groups, whole, use_threads=False)
        size = 0
        for name, longest in piecemeal.items():
            chunks, step = [], self.source.unpacked_limit() // (4 * longest) + 1
            for batch in file.iter_batches(min(step, 2**16), groups, [name], use_threads=False):
                self.source.check_unpacked(size := size + batch.nbytes)
                chunks.append(batch[name])
            table = table.append_column(name, pa.chunked_array(chunks))
        return table

    def _measure(
        self, stream: IO[bytes], leaves: Sequence[int], groups: Sequence[int]
    ) -> tuple[list[int], dict[str, int]]:
        """Refuses too much. Returns the leaves of text that Arrow can read as dictionaries.

        Other bytes, which rows may share, come by name with the most that one value could take.
        """
        # Reading its pages' headers would cost a file in an object store many requests.
        is_near = self.source.is_small and isinstance(self.source.file, LocalFile | UnpackedFile)
        texts, piecemeal, cells, size = [], dict[str, int](), 0, 0
        for leaf in leaves:
            column, name = self.metadata.schema.column(leaf), self.paths[leaf][0]
            chunks = [self.metadata.row_group(group).column(leaf) for group in groups]
            cells += sum(abs(x.num_values) for x in chunks) * max(1, column.length // 8)
            self.source.check_cells(cells)
            is_bytes = column.physical_type == "BYTE_ARRAY"
            is_shared = is_bytes and (
                column.logical_type.type == "DECIMAL"
                or len(self.paths[leaf]) > 1
                or any(x.startswith("DELTA") for chunk in chunks for x in chunk.encodings)
            )
            pages = [chunk.total_uncompressed_size for chunk in chunks]
            if is_near or is_shared:
                pages = [page for chunk in chunks for page in page_sizes(stream, chunk)]
            self.source.check_unpacked(size := size + sum(pages))
            if is_shared and pages:
                piecemeal[name] = max(piecemeal.get(name, 1), *pages)
            elif is_bytes and not pa.types.is_dictionary(self.schema.field(name).type):
                texts.append(leaf)
        return texts, piecemeal


def _parquet_file(stream: IO[bytes], **options: Any) -> Any:
    # Pre-buffering would call the Python stream from Arrow's own threads.
    return pyarrow.parquet.ParquetFile(stream, pre_buffer=False, **options)


class Feather(ArrowTable):
    """Also Arrow's IPC files and streams."""

    def _open(self, expected: set[str]) -> None:
        with self.source.reading():
            self.contents = pa.py_buffer(self.source.file.read())
            self.kind = self.contents[:4].to_pybytes()
            if self.kind == b"FEA1":
                schema = pyarrow.feather.read_table(pa.BufferReader(self.contents)).schema
            else:
                self._check_batches()
                start = pa.ipc.open_file if self.kind == b"ARRO" else pa.ipc.open_stream
                schema = start(self.contents).schema
            self._describe(schema)

    def _check_batches(self) -> None:
        """Arrow decompresses a batch at a time, but all the dictionaries at once."""
        dictionaries = 0
        for is_dictionary, size in batch_sizes(self.contents):
            dictionaries += size * is_dictionary
            self.source.check_unpacked(max(size, dictionaries))

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], range]:
        batches, size, rows = [], 0, 0
        try:
            for batch in self._batches(list(positions)):
                size, rows = size + batch.nbytes, rows + len(batch)
                self.source.check_unpacked(size)
                self.source.check_cells(rows * len(positions))
                # Arrow trusts a file's offsets, and would read past its end.
                batch.validate(full=True)
                batches.append(batch)
        except pa.ArrowMemoryError:
            raise self.source.fault(
                "is damaged, or too large for the memory; save it again, as Parquet"
            ) from None
        schema = pa.schema([self.schema.field(position) for position in positions])
        table = pa.Table.from_batches(batches, schema)
        return self._columns(table, schema.names), range(1, len(table) + 1)

    def _batches(self, positions: list[int]) -> Iterator[pa.RecordBatch]:
        options = pa.ipc.IpcReadOptions(included_fields=positions, use_threads=False)
        if self.kind == b"FEA1":
            table = pyarrow.feather.read_table(pa.BufferReader(self.contents))
            yield from table.select(positions).to_batches()
        elif self.kind == b"ARRO":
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
