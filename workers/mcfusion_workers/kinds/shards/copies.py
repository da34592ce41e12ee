"""Tables that stack imputed copies. Each copy of each shard has an owner."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import natural_order, quoted, shown
from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.shards.messages import Columns, Division, Piece
from mcfusion_workers.kinds.shards.pieces import divide, sizes_of_copies

_ORIGINAL = "0"


def divide_copies(
    source: Source, name: str, columns: Columns, shards: int | None, split_by: str | None
) -> list[Piece]:
    """Every copy is divided alike."""
    sizes, column = sizes_of_copies(source, columns, split_by), columns.copy_column
    if None in sizes:
        raise source.fault("is empty in some rows; give each its copy's number", column=column)
    copies = sorted((x for x in sizes if x and x != _ORIGINAL), key=natural_order)
    if not copies:
        raise source.fault(
            "numbers no imputed copy, since 0 is the original; stack the completed copies, or "
            "remove `imputation_column`",
            column=column,
        )
    first = sizes[copies[0]]
    for copy in copies[1:]:
        rows, usual = sum(sizes[copy].values()), sum(first.values())
        if rows != usual:
            raise source.fault(
                f"copy {quoted(copy)} has {rows:,} rows and copy {quoted(copies[0])} has "
                f"{usual:,}; each copy must complete the same rows",
                column=column,
            )
        if sizes[copy] != first:
            raise source.fault(
                "differs between the imputed copies; split by a column that was not imputed",
                column=split_by,
            )
    pieces = divide(source, name, columns, shards, split_by)
    pieces = [piece for piece in pieces if not piece.split or piece.split[1] in first]
    return [replace(piece, groups=None, copy=copy) for copy in copies for piece in pieces]


def with_every_copy(divisions: Mapping[int, Sequence[Division]]) -> dict[int, list[Division]]:
    """By entry. The table of an entry that has no `imputation_column` is the same in each copy."""
    found = {piece.copy for each in divisions.values() for one in each for piece in one.pieces}
    copies = sorted(filter(None, found), key=natural_order)

    def completed(index: int, division: Division) -> Division:
        held = {piece.copy for piece in division.pieces}
        if copies and held == {None}:
            pieces = [replace(piece, copy=copy) for copy in copies for piece in division.pieces]
            return replace(division, pieces=pieces)
        if absent := [copy for copy in copies if copy not in held]:
            raise InvalidInput(
                f"{shown(division.name)} lacks copy {quoted(absent[0])}, which another table has; "
                "give every table the same copies, or if each file is one copy, stack them in one",
                f"sub_posteriors[{index}].imputation_column",
            )
        return division

    return {index: [completed(index, one) for one in each] for index, each in divisions.items()}
