"""The one table reader behind every kind: files as people really save them, and data frames."""

from __future__ import annotations

from collections.abc import Collection
from importlib import import_module

from mcfusion_core.job.entries import (
    LikelihoodEntry,
    ProbabilisticEntry,
    ShardedEntry,
    StudiesEntry,
)
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.parts import PartedTable
from mcfusion_workers.io.tables.columnar import InMemoryTable
from mcfusion_workers.io.tables.formats import reader_of, unpacked
from mcfusion_workers.io.tables.parted import PartedReader
from mcfusion_workers.io.tables.source import Source, Use
from mcfusion_workers.io.tables.table import Table

__all__ = ["Source", "Table", "open_table", "sources_of"]

_USES: dict[type, Use] = {LikelihoodEntry: "expression", ProbabilisticEntry: "function"}


def sources_of(index: int, entry: ShardedEntry | StudiesEntry, access: Access) -> list[Source]:
    """The tables that an entry names, each under a name of its own. Call it where they are."""
    field, sources = f"sub_posteriors[{index}].data", []
    missing = entry.missing if isinstance(entry, ShardedEntry) else None
    use = _USES.get(type(entry), "formula")
    for name, reference in EntryData.of(entry).tables(access, field):
        label = f"{entry.name} ({name})" if entry.name else name
        sources.append(Source(reference, field, label, entry.decimal, entry.sheet, missing, use))
    return sources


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
