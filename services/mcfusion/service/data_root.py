"""The files that the service's jobs may open. Workers import this, so it stays light."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted
from mcfusion_workers.io.access import Access


@dataclass(frozen=True)
class DataRoot(Access):
    private: tuple[Path, ...] = ()
    """The service's own files and folders, which are not data even if the root holds them."""

    def admit(self, path: Path, field: str) -> None:
        if any(map(path.resolve().is_relative_to, self.private)):
            raise InvalidInput(
                f"{quoted(path.name)} is part of the service's state, not data; name another "
                "file, or narrow the glob",
                field,
            )
