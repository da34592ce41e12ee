"""The owner of one shard, as far as reading its rows."""

from __future__ import annotations

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mcfusion_core.runtime.requests import Question, RowOwner
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.kinds.shards.messages import Columns, Piece
from mcfusion_workers.kinds.shards.pieces import read_pieces

# Shards of one table hand each other their rows, so they must not read at the same time.
_READING = threading.Lock()


@dataclass(eq=False)
class PieceOwner(RowOwner):
    source: Source
    piece: Piece
    frame: pd.DataFrame | None = None
    """Its rows as they were read. Unless they came with the job, only until they are used."""
    notes: Sequence[str] = ()

    def connect(
        self, ask: Callable[[Sequence[Question]], list[Any]], neighbours: Collection[RowOwner]
    ) -> None:
        self._ask, self._neighbours = ask, neighbours

    def take_frame(self, columns: Columns) -> pd.DataFrame:
        """The first shard to ask reads for all those in this process that need the same rows."""

        def reads(shard: PieceOwner) -> object:
            return shard.source.field, shard.source.name, shard.piece.groups

        if self.source.reference is None:
            return self.frame
        with _READING:
            if self.frame is None:
                near = [self] if self.piece.is_whole else self._neighbours
                alike = [x for x in near if isinstance(x, PieceOwner) and reads(x) == reads(self)]
                frames, notes = read_pieces(self.source, [x.piece for x in alike], columns)
                for shard, frame in zip(alike, frames, strict=True):
                    shard.frame, shard.notes = frame, notes
            frame, self.frame = self.frame, None
        return frame
