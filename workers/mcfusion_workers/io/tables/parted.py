"""Reading a table that is in parts, each by the reader of its own format."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mcfusion_core.text import shown
from mcfusion_workers.io.parts import PART_ROWS, Block, Numeral, Part, PartedTable, PartitionValue
from mcfusion_workers.io.reference import InMemory
from mcfusion_workers.io.tables.categories import merged_order, stored_order
from mcfusion_workers.io.tables.cells import tidy
from mcfusion_workers.io.tables.columnar import InMemoryTable, Parquet
from mcfusion_workers.io.tables.source import Source
from mcfusion_workers.io.tables.table import Table, loosely

# Reading a footer from an object store is nearly all waiting.
_FOOTERS_AT_ONCE = 16


class PartedReader(Table):
    """Its groups are those of its parts in turn, and are known once the table is `measured`."""

    def __init__(
        self,
        source: Source,
        expected: Collection[str],
        open_table: Callable[[Source, Collection[str]], Table],
    ) -> None:
        assert isinstance(source.reference, PartedTable)
        self.table, self._open_table, self._expected = source.reference, open_table, expected
        super().__init__(source, expected)

    def _open(self, expected: set[str]) -> None:
        table, first = self.table, self.table.parts[0]
        self._first = self._open_part(first, None)
        self.has_nulls, self.indexes = self._first.has_nulls, self._first.indexes
        names = self._first.header if table.stored_names is None else table.stored_names
        self.header = list(map(tidy, names))
        self._stored = {tidy(name): stored for name, stored in (table.stored_names or {}).items()}
        # A column that the files hold is read from them, whatever their folders are called.
        held = set(map(loosely, self.header))
        keys = dict.fromkeys([*table.varying, *first.partition])
        self._keys = {tidy(key): key for key in keys if loosely(key) not in held}
        self.header += self._keys
        if all(part.group_sizes for part in table.parts):
            self.group_sizes = [size for part in table.parts for size in part.group_sizes or ()]

    @property
    def variables(self) -> list[str]:
        constant = {name for name, key in self._keys.items() if key not in self.table.varying}
        return [name for name in super().variables if name not in constant]

    def measured(self) -> PartedTable:
        """The same table, with the sizes of its parts' groups where their format has groups."""
        if not self._first.has_nulls:  # Text, whose rows cannot be counted without reading them.
            return self.table
        with ThreadPoolExecutor(_FOOTERS_AT_ONCE) as pool:
            return replace(self.table, parts=list(pool.map(self._measure, self.table.parts)))

    def read(
        self,
        columns: Mapping[str, str],
        labels: Collection[str] = (),
        groups: Sequence[int] | None = None,
    ) -> pd.DataFrame:
        names = {key: self._header_of(name) for key, name in columns.items()}
        frames = {
            position: self._read_part(self.table.parts[position], names, labels, chosen)
            for position, chosen in self._parts_of(groups)
        }
        rows = [frame.index + position * PART_ROWS for position, frame in frames.items()]
        values = {
            key: self._joined(name, {k: frame[key] for k, frame in frames.items()})
            for key, name in names.items()
        }
        joined = pd.DataFrame(values, index=rows[0].append(rows[1:]), copy=False)
        for kind, general in (("notes", self.table.notes), ("warnings", ())):
            remarks = (remark for frame in frames.values() for remark in frame.attrs.get(kind, ()))
            joined.attrs[kind] = tuple(dict.fromkeys([*general, *remarks]))
        return joined

    def _cells(self, positions: Sequence[int], groups: Sequence[int] | None) -> NoReturn:
        raise NotImplementedError("each part gives its own cells their types")

    def _header_of(self, name: str) -> str:
        return self.header[self._position(name)]

    def _open_part(self, part: Part, wanted: Callable[[str], bool] | None) -> Table:
        """Of a block, only the `wanted` columns are fetched. None asks for just its header."""
        source = replace(self.source, reference=part.reference, name=part.name)
        if isinstance(block := part.reference, Block):
            with source.reading():
                value = block.fetch(wanted) if wanted else block.empty()
            source = replace(source, reference=InMemory(value))
        return self._open_table(source, self._expected)

    def _measure(self, part: Part) -> Part:
        if part.group_sizes is not None:
            return part
        table = self._open_part(part, lambda name: False)
        if isinstance(table, InMemoryTable):
            return replace(part, group_sizes=[len(table.frame)])
        empty = [0] if isinstance(table, Parquet) else []
        return replace(part, group_sizes=table.group_sizes or empty)

    def _parts_of(self, groups: Sequence[int] | None) -> Iterator[tuple[int, list[int] | None]]:
        """The position of each part that is needed, with its groups unless all of them are."""
        if groups is None:
            yield from dict.fromkeys(range(len(self.table.parts))).items()
            return
        chosen = set(groups)
        ends = accumulate((len(part.group_sizes or ()) for part in self.table.parts), initial=0)
        for position, (start, end) in enumerate(pairwise(ends)):
            if within := [group - start for group in range(start, end) if group in chosen]:
                yield position, None if len(within) == end - start else within

    def _read_part(
        self,
        part: Part,
        names: Mapping[str, str],
        labels: Collection[str],
        groups: list[int] | None,
    ) -> pd.DataFrame:
        stored = {key: self._stored.get(x, x) for key, x in names.items() if x not in self._keys}
        frame = self._read_stored(part, stored, labels, groups)
        attributes, frame.attrs = frame.attrs, {}
        for key, name in names.items():
            if name in self._keys:
                if self._keys[name] not in part.partition:
                    raise replace(self.source, name=part.name).fault(
                        f"is in no folder `{shown(name)}=…`, as the other files are; move it"
                    )
                frame[key] = _constant(part.partition[self._keys[name]], len(frame), key in labels)
            elif key not in frame:
                frame[key] = _constant(None, len(frame), key in labels)
        frame.attrs = attributes
        return frame

    def _read_stored(
        self,
        part: Part,
        stored: Mapping[str, str],
        labels: Collection[str],
        groups: list[int] | None,
    ) -> pd.DataFrame:
        if not stored and part.group_sizes and groups is None:
            return pd.DataFrame(index=pd.RangeIndex(1, sum(part.group_sizes) + 1))
        table, wanted = self._first, set(map(loosely, stored.values()))
        if part is not self.table.parts[0] or isinstance(part.reference, Block):
            table = self._open_part(part, lambda name: loosely(name) in wanted)
        if self._stored:  # A column that was added to the table later is missing in older files.
            stored = {key: name for key, name in stored.items() if table.has(name)}
        if stored or isinstance(table, Parquet):
            return table.read(stored, labels, groups)
        # The rows can be counted only by reading a column.
        return table.read({"": table.names[0]}, {""}, groups)

    def _joined(self, name: str, columns: Mapping[int, pd.Series]) -> Any:
        """A part in which the column is all missing does not decide its type."""
        if len(columns) == 1:
            return next(iter(columns.values())).array
        filled = {k: column for k, column in columns.items() if column.notna().any()} or columns
        texts = [k for k, column in filled.items() if column.dtype == "category"]
        if not texts:
            kinds = {column.dtype.name for column in filled.values()}
            kind = "boolean" if kinds == {"boolean"} else float
            return pd.concat([column.astype(kind) for column in columns.values()]).array
        if others := [k for k in filled if k not in texts]:
            numeric, textual = (shown(self.table.parts[k].name) for k in (others[0], texts[0]))
            raise self.source.fault(
                f"holds numbers in {numeric} but text in {textual}; "
                + self.source.or_as_categories("correct one of them"),
                column=name,
            )
        kind = _common_categories([filled[k].array for k in texts])
        codes = [
            kind.categories.get_indexer([*column.cat.categories, None])[column.cat.codes]
            if k in texts
            else np.full(len(column), -1)
            for k, column in columns.items()
        ]
        return pd.Categorical.from_codes(np.concatenate(codes), dtype=kind)


def _constant(value: PartitionValue, count: int, as_label: bool) -> Any:
    if as_label or (isinstance(value, str) and not isinstance(value, Numeral)):
        text = f"{value:.15g}" if isinstance(value, float) else tidy(str(value))
        levels = pd.Index([] if value is None else [text], dtype=object)
        return pd.Categorical.from_codes(np.full(count, len(levels) - 1, np.int8), levels)
    if isinstance(value, bool):
        return pd.array(np.full(count, value), dtype="boolean")
    return np.full(count, np.nan if value is None else float(value))


def _common_categories(columns: Sequence[pd.Categorical]) -> pd.CategoricalDtype:
    """In the order that the parts store, if they agree on one, and otherwise sorted."""
    levels = {str(level): level for column in columns for level in column.categories}
    orders = [order for column in columns if (order := stored_order(column))]
    merged = merged_order(order.labels for order in orders) or []
    if len(merged) < len(levels):
        return pd.CategoricalDtype(pd.Index(sorted(levels.values()), dtype=object))
    ranked = all(order.ranked for order in orders)
    return pd.CategoricalDtype(pd.Index([levels[text] for text in merged], dtype=object), ranked)
