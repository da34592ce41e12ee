"""The shards of a table that is large or in parts, where the job does not choose them.

They depend on the table alone, so that the draws are the same on any cluster.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from mcfusion_workers.io.parts import Part, PartedTable
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.columnar import PARQUET
from mcfusion_workers.io.tables.parted import PartedReader
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.pieces import Piece, divide

SHARD_CELLS = 2**24
"""Rows times columns. An owner holds one shard at a time in memory, several times over."""
# Beyond this many, small parts are joined: every shard adds to the cost of every question.
_SEPARATE_PARTS = 64


def pieces_of(
    source: Source, name: str, model: RegressionModel, shards: int | None, split_by: str | None
) -> list[Piece]:
    most_rows = SHARD_CELLS // len(model.columns)
    if isinstance(source.reference, PartedTable):
        reader = open_table(source, [node.value for node in model.columns])
        assert isinstance(reader, PartedReader)
        table = reader.measured()
        source = replace(source, reference=table)
        if shards is None and split_by is None:
            return list(_by_parts(source, table, name, model, most_rows))
    elif shards is None and split_by is None and source.signature == PARQUET:
        shards = _shards_for(list(open_table(source).group_sizes), most_rows)
    return divide(source, name, model, shards, split_by)


def _by_parts(
    source: Source, table: PartedTable, name: str, model: RegressionModel, most_rows: int
) -> Iterator[Piece]:
    runs = _runs([part for part in table.parts if _rows(part) != 0], most_rows) or [[*table.parts]]
    for number, run in enumerate(runs, 1):
        own, own_name = replace(source, reference=replace(table, parts=run)), name
        if len(runs) > 1:
            label = run[0].name if len(run) == 1 else f"{source.name} {number}/{len(runs)}"
            own, own_name = replace(own, name=label), label.removesuffix(".parquet")
        sizes = [size for part in run for size in part.group_sizes or ()]
        yield from divide(own, own_name, model, _shards_for(sizes, most_rows), None)


def _runs(parts: list[Part], most_rows: int) -> list[list[Part]]:
    """Consecutive parts that make one shard."""
    if len(parts) <= _SEPARATE_PARTS:
        return [[part] for part in parts]
    sizes = [_rows(part) or 1 for part in parts]
    room, runs, held = min(most_rows, math.ceil(sum(sizes) / _SEPARATE_PARTS)), [], math.inf
    for part, size in zip(parts, sizes, strict=True):
        if held >= room or held + size > most_rows:
            runs.append(list[Part]())
            held = 0
        runs[-1].append(part)
        held += size
    return runs


def _rows(part: Part) -> int | None:
    return sum(part.group_sizes) if part.group_sizes else None


def _shards_for(group_sizes: list[int], most_rows: int) -> int:
    return max(1, math.ceil(sum(group_sizes) / most_rows))
