"""One table in several parts: the files of a folder, or the blocks of a dataset."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcfusion_workers.io.reference import Reference

PartitionValue = bool | int | float | str | None
PART_ROWS = 2**40
"""Row r of part k has the number k · PART_ROWS + r, so that a message can name both."""


class Numeral(str):
    """A partition value that is a number, but as a label stays as it was written."""


class Block(Reference, ABC):
    """Rows that are in no file of the job's, and that only their reader fetches."""

    location = "block"

    @abstractmethod
    def fetch(self, wanted: Callable[[str], bool]) -> Any:
        """An Arrow table or a data frame, which has at least those columns that are `wanted`."""

    def empty(self) -> Any:
        """A table with every column, which need have no rows."""
        return self.fetch(lambda name: True)


@dataclass(frozen=True)
class Part:
    reference: Reference
    name: str
    partition: Mapping[str, PartitionValue] = field(default_factory=dict)
    """The columns that have one value in all of its rows, and are not stored in it."""
    group_sizes: Sequence[int] | None = None
    """Once they are known: the rows of each group that can be read without the others."""


@dataclass(frozen=True, eq=False)
class PartedTable(Reference):
    location: str
    parts: Sequence[Part]
    """At least one."""
    varying: Sequence[str] = ()
    """The partition columns that differ within the entry. A formula's `.` skips the others."""
    stored_names: Mapping[str, str] | None = None
    """Where a log gives the schema: each column, and its name in the files that have it."""
    notes: Sequence[str] = ()

    def locate(self, row: int) -> tuple[str, int]:
        """The part's name, and the row's number in it."""
        position, number = divmod(int(row), PART_ROWS)
        return self.parts[position].name, number
