"""The one table reader behind every kind: files as people really save them, and data frames."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from importlib import import_module
from pathlib import Path

import pandas as pd

from mcfusion_workers.io.tables.columnar import PARQUET, InMemoryTable
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table

__all__ = ["Source", "Table", "open_table", "read_table"]

# By signature. Anything else is taken for delimited text.
_FORMATS = {PARQUET: "columnar:Parquet", b"PK\3\4": "workbook:Workbook"}


def open_table(source: Source, expected: Collection[str] = ()) -> Table:
    """The `expected` columns help to tell the header from a title, and to choose a sheet."""
    if not isinstance(source.data, Path):
        return InMemoryTable(source, expected)
    module, name = _FORMATS.get(source.signature, "delimited:Delimited").split(":")
    table: Table = getattr(import_module(f"{__name__}.{module}"), name)(source, expected)
    return table


def read_table(
    data: object,
    field: str,
    columns: Sequence[str] | None = None,
    *,
    labels: Collection[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """A `Path` or a data frame, as `Table.read` gives it. By default, every named column."""
    name = data.name if isinstance(data, Path) else "the data frame"
    table = open_table(Source(data, field, name, decimal, sheet), columns or ())
    names = table.names if columns is None else columns
    return table.read(dict(zip(names, names, strict=True)), labels)
