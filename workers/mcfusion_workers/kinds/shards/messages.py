"""What the coordinator and the owner of an entry's tables say until the tables are divided."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mcfusion_core.runtime.requests import Request, RowOwner


class TableOwner(RowOwner, ABC):
    """Holds an entry's tables before they are divided into shards."""

    @abstractmethod
    def header(self, request: ReadHeader) -> list[str]: ...

    @abstractmethod
    def divide(self, request: DivideTables) -> list[Division]: ...


@dataclass(frozen=True)
class Columns:
    """Those that a model reads."""

    names: Mapping[str, str]
    """By their keys in a shard's frame."""
    labels: Sequence[str] = ()
    """The keys of those that are categories even if they look like numbers."""
    site_column: str | None = None
    """The name of one that holds the site, and that is added if the table lacks it."""
    others: bool = False
    """Every other column is read too, with its name for its key."""
    parameters: Sequence[str] = ()
    """In a model whose names are either, those that are parameters and so not columns."""
    reserved: Mapping[str, str] = field(default_factory=dict)
    """Names that no column may have, each with what it is instead, and the cure."""
    copy_column: str | None = None
    """The name of one that numbers the imputed copies that the table stacks."""

    @property
    def stored(self) -> list[str]:
        """The names that a table must have."""
        return [name for name in self.names.values() if name != self.site_column]


@dataclass(frozen=True)
class ReadHeader(Request[TableOwner, list[str]]):
    """The names of its columns. A regression asks only if its formula has `.`, or if `missing`
    names an unused column."""

    expected: Sequence[str]
    """Names that help to find the header's line."""

    def answer(self, owner: TableOwner) -> list[str]:
        return owner.header(self)


@dataclass(frozen=True)
class Piece:
    """The rows of a table that make one shard."""

    name: str
    groups: tuple[int, ...] | None = None
    """The row groups that hold them, where the rest need not be read."""
    share: tuple[int, int] = (0, 1)
    """The k-th of n runs of consecutive rows."""
    split: tuple[str, str | None] | None = None
    """A column, and the label that these rows have in it."""
    site: str = ""
    """What `site_column` holds in these rows."""
    copy: str | None = None
    """The imputed copy that it is part of. The other fields then divide that copy's rows."""

    @property
    def is_whole(self) -> bool:
        return self.split is None and self.share == (0, 1) and self.copy is None


@dataclass(frozen=True)
class Division:
    """The shards of one of an entry's tables, or of some parts of it."""

    table: int
    name: str
    """What messages call those rows."""
    parts: Mapping[int, Sequence[int] | None] | None
    """If the table is in parts, the positions of these, with the sizes of their row groups."""
    pieces: Sequence[Piece]


@dataclass(frozen=True)
class DivideTables(Request[TableOwner, list[Division]]):
    """File names, the values of `split_by` and `imputation_column`, and the sizes of Parquet row
    groups."""

    columns: Columns
    name: str | None = None
    """This and the rest are the entry's keys."""
    shards: int | None = None
    split_by: str | None = None

    def answer(self, owner: TableOwner) -> list[Division]:
        return owner.divide(self)
