"""An entry's tables where they are stored, and the shards that they make.

The shards depend on the job and the tables alone, so that the draws are the same on any cluster.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_workers.io.parts import Part, PartedTable
from mcfusion_workers.io.tables import open_table
from mcfusion_workers.io.tables.columnar import PARQUET
from mcfusion_workers.io.tables.parted import PartedReader
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.shards.copies import divide_copies
from mcfusion_workers.kinds.shards.messages import (
    Columns,
    DivideTables,
    Division,
    ReadHeader,
    TableOwner,
)
from mcfusion_workers.kinds.shards.pieces import divide

SHARD_CELLS = 2**24
"""Rows times columns. An owner holds one shard at a time in memory, several times over."""
# Beyond this many, small parts are joined: every shard adds to the cost of every request.
_SEPARATE_PARTS = 64
_EXTENSIONS = "csv|tsv|txt|parquet|xlsx|dta|z?sav|por|sas7bdat|xpt|feather|arrow|gz|bz2|xz|zst|zip"


def without_extensions(name: str) -> str:
    return re.sub(rf"(\.({_EXTENSIONS}))+(?=\)?$)", "", name)


@dataclass
class Tables(TableOwner):
    sources: Sequence[Source]

    def header(self, request: ReadHeader) -> list[str]:
        return open_table(self.sources[0], list(request.expected)).variables

    def divide(self, request: DivideTables) -> list[Division]:
        divisions: list[Division] = []
        for position, source in enumerate(self.sources):
            name = without_extensions(source.name)
            site = request.name or name
            if len(self.sources) == 1:
                name = request.name or ("" if request.split_by else name)
            whole = Division(position, source.name, parts=None, pieces=())
            for one in _divisions(whole, source, name, request):
                divisions.append(replace(one, pieces=[replace(x, site=site) for x in one.pieces]))
            if sum(len(one.pieces) for one in divisions) > MAX_SUB_POSTERIORS:
                break  # The job is refused, so the rest need not be opened.
        return divisions


def source_of(division: Division, table: Source) -> Source:
    """Just the parts of the table that the division covers."""
    if division.parts is None:
        return table
    whole = table.reference
    assert isinstance(whole, PartedTable)
    parts = [replace(whole.parts[k], group_sizes=sizes) for k, sizes in division.parts.items()]
    return replace(table, reference=replace(whole, parts=parts), name=division.name)


def _divisions(
    whole: Division, source: Source, name: str, request: DivideTables
) -> Iterator[Division]:
    """Where the job does not choose the shards, a table that is large or in parts gets several."""
    columns = request.columns
    if columns.copy_column:
        pieces = divide_copies(source, name, columns, request.shards, request.split_by)
        yield replace(whole, pieces=pieces)
        return
    shards, most_rows = request.shards, SHARD_CELLS // _width(source, columns)
    unstated = shards is None and request.split_by is None
    if not isinstance(source.reference, PartedTable):
        if unstated and source.signature == PARQUET:
            shards = _shards_for(open_table(source).group_sizes, most_rows)
        yield replace(whole, pieces=divide(source, name, columns, shards, request.split_by))
        return
    reader = open_table(source, [*columns.names.values()])
    assert isinstance(reader, PartedReader)
    parts = reader.measured().parts
    runs = (_runs(parts, most_rows) if unstated else []) or [[*range(len(parts))]]
    for number, run in enumerate(runs, 1):
        division = replace(whole, parts={k: parts[k].group_sizes for k in run})
        if len(runs) > 1:
            label = parts[run[0]].name if len(run) == 1 else f"{source.name} {number}/{len(runs)}"
            division, name = replace(division, name=label), label.removesuffix(".parquet")
        if unstated:
            shards = _shards_for([x for k in run for x in parts[k].group_sizes or ()], most_rows)
        pieces = divide(source_of(division, source), name, columns, shards, request.split_by)
        yield replace(division, pieces=pieces)


def _width(source: Source, columns: Columns) -> int:
    """The columns that are read. They are counted only in a table that may get several shards."""
    divisible = isinstance(source.reference, PartedTable) or source.signature == PARQUET
    return max(
        1, len(open_table(source).variables if columns.others and divisible else columns.names)
    )


def _runs(parts: Sequence[Part], most_rows: int) -> list[list[int]]:
    """The positions of consecutive parts that make one shard. Empty parts are left out."""
    # A part whose rows cannot be counted without reading them counts as one.
    sizes = {k: size for k, part in enumerate(parts) if (size := sum(part.group_sizes or [1]))}
    if len(sizes) <= _SEPARATE_PARTS:
        return [[position] for position in sizes]
    room = min(most_rows, math.ceil(sum(sizes.values()) / _SEPARATE_PARTS))
    runs, held = list[list[int]](), math.inf
    for position, size in sizes.items():
        if held >= room or held + size > most_rows:
            runs.append([])
            held = 0
        runs[-1].append(position)
        held += size
    return runs


def _shards_for(group_sizes: Sequence[int], most_rows: int) -> int:
    return max(1, math.ceil(sum(group_sizes) / most_rows))
