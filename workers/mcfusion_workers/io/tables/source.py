"""Where a table comes from, and errors that point into it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.limits import MAX_FILE_BYTES
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.parts import PartedTable
from mcfusion_workers.io.reference import InMemory, Reference, StoredFile, StoredFolder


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
        folder = self.reference
        files = folder.files.values() if isinstance(folder, StoredFolder) else [self.file]
        return int(min(MAX_FILE_BYTES, max(2**28, 200 * sum(file.size for file in files))))

    def check_unpacked(self, size: int) -> None:
        if size > self.unpacked_limit():
            raise self.fault(
                f"unpacks to more than {self.unpacked_limit() // 2**20:,} MiB, which is the limit "
                "for its size; save only the columns that are needed, as plain CSV or Parquet"
            )
