"""The one table reader behind every kind: files as people really save them, and data frames."""

from __future__ import annotations

from collections.abc import Collection
from importlib import import_module

from mcfusion_workers.io.tables.columnar import PARQUET, InMemoryTable
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table

__all__ = ["Source", "Table", "open_table"]

# By signature. Anything else is taken for delimited text.
_FORMATS = {PARQUET: "columnar:Parquet", b"PK\3\4": "workbook:Workbook"}


def open_table(source: Source, expected: Collection[str] = ()) -> Table:
    """The `expected` columns help to tell the header from a title, and to choose a sheet."""
    if source.in_memory:
        return InMemoryTable(source, expected)
    module, name = _FORMATS.get(source.signature, "delimited:Delimited").split(":")
    table: Table = getattr(import_module(f"{__name__}.{module}"), name)(source, expected)
    return table
