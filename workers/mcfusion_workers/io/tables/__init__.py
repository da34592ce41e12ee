"""The one table reader behind every kind: files as people really save them, and data frames."""

from __future__ import annotations

from collections.abc import Collection
from importlib import import_module

from mcfusion_workers.io.parts import PartedTable
from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.formats import reader_of
from mcfusion_workers.io.tables.parted import PartedReader
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table
from mcfusion_workers.io.tables.unpacking import unpacked

__all__ = ["Source", "Table", "open_table"]


def open_table(source: Source, expected: Collection[str] = ()) -> Table:
    """The `expected` columns help to tell the header from a title, and to choose a sheet."""
    if isinstance(source.reference, PartedTable):
        return PartedReader(source, expected, open_table)
    if source.in_memory:
        return InMemoryTable(source, expected)
    source = unpacked(source)
    module, name = reader_of(source).split(":")
    table: Table = getattr(import_module(f"{__name__}.{module}"), name)(source, expected)
    return table
