"""What every format shares: finding columns by name, and giving them their types."""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import pandas as pd
import pyarrow as pa

from mcfusion_core.limits import MAX_TABLE_COLUMNS
from mcfusion_core.numerics.arrays import Indices
from mcfusion_core.text import quoted, suggestion
from mcfusion_workers.io.tables.cells import Column, tidy
from mcfusion_workers.io.tables.source import Source

# What pandas, Dask and readr call an index that had no name.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)?|\.\.\.1")


def loosely(name: str) -> str:
    """Equal for headers that differ only in case, padding, or spaces for underscores."""
    return re.sub(r"[\s_]+", "_", unicodedata.normalize("NFKC", tidy(name)).casefold())


class Table(ABC):
    header: list[str]
    """One tidied name for each column. It is empty where a column has none."""
    mark: str | None = "."
    """The decimal mark that the table as a whole suggests."""
    has_nulls = False
    """The format marks missing cells itself, so that the text `NA` is just text."""
    group_sizes: Sequence[int] = ()
    """The rows in each group that can be read without the others, if the format has groups."""
    lists_levels = False
    """It comes from pandas or R, where even an unordered categorical's levels have a set order."""
    indexes: Collection[str] = ()
    """The columns that were stored as a data frame's index."""

    def __init__(self, source: Source, expected: Collection[str]) -> None:
        self.source = source
        self.notes: list[str] = []
        self.footnotes: dict[int, str] = {}
        """The lines below the data that were skipped, by row."""
        self._open({loosely(name) for name in expected})
        if len(self.header) > MAX_TABLE_COLUMNS:
            raise source.fault(f"has more than {MAX_TABLE_COLUMNS:,} columns; keep those needed")

    @abstractmethod
    def _open(self, expected: set[str]) -> None:
        """Set `header`."""

    @abstractmethod
    def _cells(
        self, positions: Sequence[int], groups: Sequence[int] | None
    ) -> tuple[list[pa.ChunkedArray], Indices | range]:
        """These columns as they are stored, and the number of each row."""

    @property
    def names(self) -> list[str]:
        return [name for name in self.header if name and not _UNNAMED_INDEX.fullmatch(name)]

    @property
    def variables(self) -> list[str]:
        """The columns that hold data, as opposed to naming the rows."""
        return [name for name in self.names if name not in self.indexes]

    def value_labels(self, position: int) -> Mapping[float, str]:
        return {}

    def holds(self, position: int) -> str | None:
        """In words, if the column's cells are given as text but are not plain text."""
        return None

    def is_categorical(self, position: int, stored: pa.ChunkedArray) -> bool:
        return bool(pa.types.is_dictionary(stored.type))

    def has(self, name: str) -> bool:
        return loosely(name) in self._positions

    def read(
        self,
        columns: Mapping[str, str],
        labels: Collection[str] = (),
        groups: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        """Columns of dtype float64, `boolean` or `category`, each under its key in `columns`.

        The keys among `labels` are categories even if they look like numbers. The index numbers
        the rows as a spreadsheet would, and `attrs["notes"]` says what had to be interpreted.
        `attrs["warnings"]` says what may not be as the user meant. Categories are sorted, unless
        the table gives them an order: see `categories.stored_order`.
        """
        positions = {key: self._position(name) for key, name in columns.items()}
        distinct = sorted(set(positions.values()))
        with self.source.reading():
            arrays, rows = self._cells(distinct, groups)
        stored = dict(zip(distinct, arrays, strict=True))
        notes: list[str] = []
        warnings: list[str] = []
        values = {}
        marks = {loosely(name): cells for name, cells in (self.source.missing or {}).items()}
        for key, position in positions.items():
            column = Column(
                self.source,
                self.header[position],
                rows,
                self.mark,
                self.has_nulls,
                self.lists_levels,
                self.value_labels(position),
                marks.get(loosely(self.header[position]), ()),
                self.holds(position),
            )
            is_categorical = self.is_categorical(position, stored[position])
            values[key] = column.read(stored[position], key in labels, is_categorical)
            notes += column.notes
            warnings += column.warnings
        frame = pd.DataFrame(values, index=pd.Index(rows), copy=False)
        frame.attrs["notes"] = (*map(self.source.about, dict.fromkeys(self.notes)), *notes)
        frame.attrs["warnings"] = tuple(dict.fromkeys(warnings))
        return frame

    def note(self, sentence: str) -> None:
        self.notes.append(f"{sentence}.")

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions = defaultdict(list)
        for position, name in enumerate(self.header):
            if name:
                positions[loosely(name)].append(position)
        return dict(positions)

    def _position(self, name: str) -> int:
        alike = self._positions.get(loosely(name), [])
        matches = [position for position in alike if self.header[position] == name] or alike
        if not matches:
            cure = suggestion(name, self.names) if self.names else "add a header row"
            raise self.source.fault(f"there is no column {quoted(name)}; {cure}")
        if len(matches) > 1:
            raise self.source.fault(
                f"columns {matches[0] + 1} and {matches[1] + 1} are both called {quoted(name)}; "
                "rename one"
            )
        return matches[0]
