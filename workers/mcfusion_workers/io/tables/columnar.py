"""Tables whose columns already have types: Parquet files and data frames."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from mcfusion_core.limits import MAX_FILE_BYTES
from mcfusion_core.numerics.arrays import Indices
from mcfusion_workers.io.tables.cells import tidy
from mcfusion_workers.io.tables.table import Table

PARQUET = b"PAR1"


class Parquet(Table):
    has_nulls = True

    def _open(self, expected: set[str]) -> None:
        with self.source.reading(), self._reader() as file:
            self.stored_names, self.metadata = file.schema_arrow.names, file.metadata
        self.header = ["" if n.startswith("__index_level_") else tidy(n) for n in self.stored_names]
        groups = range(self.metadata.num_row_groups)
        self.group_sizes = [self.metadata.row_group(group).num_rows for group in groups]

    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices | range]:
        names = [self.stored_names[position] for position in positions]
        if 8 * len(names) * self.metadata.num_rows > MAX_FILE_BYTES:
            raise self.source.fault(
                f"its columns would take more than {MAX_FILE_BYTES // 2**30} GiB, which is the "
                "limit; split it into several files"
            )
        with self._reader(self.metadata) as file:
            if groups is None:
                table = file.read(names, use_threads=False)
                return [table[name] for name in names], range(1, len(table) + 1)
            table = file.read_row_groups(groups, names, use_threads=False)
        starts = np.cumsum([1, *self.group_sizes])
        rows = np.concatenate([np.arange(starts[group], starts[group + 1]) for group in groups])
        return [table[name] for name in names], rows

    @contextmanager
    def _reader(self, metadata: Any = None) -> Iterator[Any]:
        with self.source.file.open() as stream:
            # Pre-buffering would call the Python stream from Arrow's own threads.
            yield pyarrow.parquet.ParquetFile(stream, metadata=metadata, pre_buffer=False)


class InMemoryTable(Table):
    """Of pandas, Polars or Arrow; a structured array; or a mapping of names to columns."""

    has_nulls = True

    def _open(self, expected: set[str]) -> None:
        data = self.source.value
        try:
            if isinstance(data, pd.DataFrame):
                named = [name for name in data.index.names if name and name not in data.columns]
                self.frame = data.reset_index(named) if named else data
            elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
                self.frame = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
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
        columns = [to_arrow(self.frame.iloc[:, position]) for position in positions]
        return columns, range(1, len(self.frame) + 1)


def to_arrow(column: pd.Series) -> pa.ChunkedArray:
    try:
        values = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # Cells of several types.
        values = pa.array(column.map(str, na_action="ignore").astype(object), from_pandas=True)
    return values if isinstance(values, pa.ChunkedArray) else pa.chunked_array([values])
