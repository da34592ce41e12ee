"""Where a table comes from, and errors that point into it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.limits import MAX_FILE_BYTES
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.parts import PartedTable
from mcfusion_workers.io.reference import InMemory, Reference, StoredFile, StoredFolder

Use = Literal["formula", "expression", "function"]

BYTES_PER_STRING = 128
"""Of a line or a label that becomes a Python object."""
FEWER_LINES = "remove any empty lines and comments, or split it into several files"
_SPLIT_OR_TRIM = "split it into several files, or save only the rows and columns needed as CSV"


@dataclass(frozen=True, eq=False)
class Source:
    """A reference, with the entry's options for reading it and its name in messages."""

    reference: Reference | None
    """None where only messages are wanted, so that the data do not travel with them."""
    field: str
    name: str
    """What messages call it."""
    decimal: str | None = None
    sheet: str | None = None
    missing: Mapping[str, Sequence[str]] | None = None
    """By column, further cells that stand for no value."""
    used_by: Use = "formula"
    """Only a formula can convert a column, and a user's function takes text of any sort."""

    @property
    def in_memory(self) -> bool:
        return isinstance(self.reference, InMemory)

    @property
    def value(self) -> Any:
        """The object, if the source is in memory."""
        assert isinstance(self.reference, InMemory)
        return self.reference.value

    @property
    def file(self) -> StoredFile:
        """The file, if it is not."""
        assert isinstance(self.reference, StoredFile)
        return self.reference

    @property
    def signature(self) -> bytes:
        """A file's first four bytes, which tell its format. Anything else has none."""
        with self.reading():
            return self.file.read(4) if isinstance(self.reference, StoredFile) else b""

    def about(self, message: str, row: int | None = None, column: str | None = None) -> str:
        name = self.name
        if row is not None and isinstance(self.reference, PartedTable):
            name, row = self.reference.locate(row)
        place = [shown(name, 200)]
        place += [] if row is None else [f"row {row}"]
        place += [] if column is None else [f"column {quoted(column)}"]
        return f"{', '.join(place)}: {message}"

    def fault(
        self, message: str, row: int | None = None, column: str | None = None
    ) -> InvalidInput:
        return InvalidInput(self.about(message, row, column), self.field)

    def or_as_categories(self, cure: str) -> str:
        """The cure for a column that is not plain numbers, with the other that a formula has."""
        if self.used_by != "formula":
            return cure
        return f"{cure}, or if the column holds categories write it as `C(name)` in a formula"

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around a library's reader, which may raise anything at all on a damaged file."""
        try:
            yield
        except (FusionError, MemoryError):
            raise
        except Exception as error:
            reason = shown(getattr(error, "strerror", None) or error, 120)
            raise self.fault(f"cannot be read ({reason}); save it again") from None

    def unpacked_limit(self) -> int:
        """No real table compresses 200-fold, and a file that does could exhaust the memory."""
        return self._limit_for_its_size

    @cached_property
    def _limit_for_its_size(self) -> int:
        folder = self.reference
        files = folder.files.values() if isinstance(folder, StoredFolder) else [self.file]
        return int(min(MAX_FILE_BYTES, max(2**28, 200 * sum(file.size for file in files))))

    @property
    def is_small(self) -> bool:
        """One block that understates its size could exceed the limit, and measuring is quick."""
        return self.unpacked_limit() < 2**31

    def check_unpacked(self, size: int, cure: str = _SPLIT_OR_TRIM) -> None:
        """`size` is in bytes, and includes those of any Python objects that reading will make."""
        if not self.in_memory and size > self.unpacked_limit():
            raise self.fault(
                f"unpacks to more than {self.unpacked_limit() // 2**20:,} MiB, which is the limit "
                f"for its size; {cure}"
            )

    def check_cells(self, count: int) -> None:
        """They get four times the room, since sorted columns do compress very well."""
        self.check_unpacked(2 * count)
        if 8 * count > MAX_FILE_BYTES:
            raise self.fault(
                f"its columns would take more than {MAX_FILE_BYTES // 2**30} GiB, which is the "
                "limit; split it into several files"
            )

    def check_lines(self, text: bytes, bytes_each: int) -> int:
        """Returns their number, near enough."""
        # NumPy counts ten times as fast as `bytes.count`.
        blocks = np.array_split(np.frombuffer(text, np.uint8), len(text) // 2**18 + 1)
        count = max(sum(int(np.count_nonzero(x == end)) for x in blocks) for end in b"\n\r")
        self.check_unpacked(count * bytes_each, FEWER_LINES)
        return count
