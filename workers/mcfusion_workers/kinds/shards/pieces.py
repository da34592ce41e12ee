"""Dividing a table into shards, and reading it once for all the shards that a process owns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.numerics.arrays import Indices
from mcfusion_core.text import natural_order, quoted, shown, suggestion
from mcfusion_workers.io.parts import PartedTable
from mcfusion_workers.io.tables import Source, Table, open_table
from mcfusion_workers.io.tables.columnar import PARQUET
from mcfusion_workers.kinds.shards.messages import Columns, Piece

# No column has these keys, since headers are trimmed.
_SPLIT, _COPY = " split", " copy"


def divide(
    source: Source, name: str, columns: Columns, shards: int | None, split_by: str | None
) -> list[Piece]:
    if split_by is None and (shards or 1) == 1:
        return [Piece(name)]
    has_groups = source.signature == PARQUET or isinstance(source.reference, PartedTable)
    table = _open(source, columns, split_by) if split_by or has_groups else None
    starts = np.cumsum([0, *(table.group_sizes if table else ())])
    if table and split_by:
        pieces, rows = [], []
        for label, positions in _split(table, split_by).items():
            value = "missing" if label is None else shown(label)
            pieces.append(Piece(f"{name} {split_by}={value}".strip(), split=(split_by, label)))
            rows.append(positions)
    else:
        count = shards or 1
        pieces = [Piece(f"{name} {k + 1}/{count}", share=(k, count)) for k in range(count)]
        edges = [int(starts[-1]) * k // count for k in range(count + 1)]
        rows = [np.append(starts[(a < starts) & (starts < b)], a) for a, b in pairwise(edges)]
    if len(starts) <= 2 or not starts[-1]:
        return pieces or [Piece(name or source.name)]
    groups = [
        tuple(np.unique(np.searchsorted(starts, positions, "right") - 1).tolist())
        for positions in rows
    ]
    if sum(map(len, set(groups))) > 3 * len(starts):
        return pieces  # The shards are scattered, and reading the whole file once is cheaper.
    return [replace(piece, groups=held) for piece, held in zip(pieces, groups, strict=True)]


def read_pieces(
    source: Source, pieces: Sequence[Piece], columns: Columns
) -> tuple[list[pd.DataFrame], Sequence[str]]:
    """The rows of pieces that have the same row groups, and notes on reading them."""
    split_by = pieces[0].split[0] if pieces[0].split else None
    table = _open(source, columns, split_by)
    names = columns.names.items()
    added = [key for key, name in names if name == columns.site_column and not table.has(name)]
    wanted = {key: name for key, name in names if key not in added}
    if columns.others:
        wanted = {name: name for name in table.variables} | wanted
    frame = table.read(
        wanted | _dividing(columns, split_by), {*columns.labels, _SPLIT, _COPY}, pieces[0].groups
    )
    notes = frame.attrs.pop("notes")
    for key in added:
        frame[key] = pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [pieces[0].site])
    if not columns.copy_column:
        return _cut(frame, pieces, table), notes
    copies, frames = _copies(frame.pop(_COPY)), []
    for copy, alike in groupby(pieces, key=lambda piece: piece.copy):
        frames += _cut(frame.take(copies.get(copy, [])), list(alike), table)
    return frames, notes


def sizes_of_copies(
    source: Source, columns: Columns, split_by: str | None
) -> dict[str | None, dict[str | None, int]]:
    """For each imputed copy, its number of rows with each value of `split_by`."""
    frame = _open(source, columns, split_by).read(_dividing(columns, split_by), {_SPLIT, _COPY})
    sizes = {}
    for copy, rows in _copies(frame[_COPY]).items():
        parts = _positions(frame[_SPLIT].take(rows)) if split_by else {None: rows}
        sizes[copy] = {label: len(part) for label, part in parts.items()}
    return sizes


def _dividing(columns: Columns, split_by: str | None) -> dict[str, str]:
    return {
        key: name for key, name in {_SPLIT: split_by, _COPY: columns.copy_column}.items() if name
    }


def _copies(labels: pd.Series) -> dict[str | None, Indices]:
    """Some programs write a copy's number as `1.0`."""
    return _positions(labels.map(lambda x: x.removesuffix(".0"), "ignore").astype("category"))


def _cut(frame: pd.DataFrame, pieces: Sequence[Piece], table: Table) -> list[pd.DataFrame]:
    if pieces[0].split:
        positions = _positions(frame.pop(_SPLIT))
        # A label is gone only if the table has changed, which its owner then notices.
        return [frame.take(positions.get(x.split[1], [])) for x in pieces if x.split]
    frames = []
    for piece in pieces:
        k, count = piece.share
        total = len(frame) if piece.groups is None else sum(table.group_sizes)
        skipped = sum(table.group_sizes[: piece.groups[0]]) if piece.groups else 0
        run = frame.iloc[total * k // count - skipped : total * (k + 1) // count - skipped]
        frames.append(run.copy() if count > 1 else run)  # A view would keep the whole table alive.
    return frames


def _open(source: Source, columns: Columns, split_by: str | None) -> Table:
    table = open_table(source, [*columns.stored, *([split_by] if split_by else [])])
    for name, meaning in columns.reserved.items():
        if name in table.header:
            raise source.fault(f"{quoted(name)} is both a column and {meaning}")
    for name in columns.stored if columns.parameters else ():
        if not table.has(name):
            raise source.fault(
                f"{quoted(name)} is neither a column nor listed under the job's `parameters`; "
                f"list it there, or else {suggestion(name, [*columns.parameters, *table.names])}"
            )
    return table


def _split(table: Table, split_by: str) -> dict[str | None, Indices]:
    labels = table.read({_SPLIT: split_by}, {_SPLIT})[_SPLIT]
    if len(labels.cat.categories) > MAX_SUB_POSTERIORS:
        raise table.source.fault(
            f"has more than {MAX_SUB_POSTERIORS:,} values, which is the limit for `split_by`; "
            "split by another column, or use `shards`",
            column=split_by,
        )
    positions = _positions(labels)
    order = sorted(positions, key=lambda label: (label is None, natural_order(label)))
    return {label: positions[label] for label in order}


def _positions(labels: pd.Series) -> dict[str | None, Indices]:
    """Rows with no label are still data, and make a shard of their own."""
    codes = labels.cat.codes.to_numpy()
    ends = np.cumsum(np.bincount(codes.astype(int) + 1, minlength=len(labels.cat.categories) + 1))
    runs = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    named = zip([None, *labels.cat.categories], runs, strict=True)
    return {label: run for label, run in named if len(run)}
