"""An entry's `data`: the one place that tells locations from objects, and makes references."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import BaseEntry
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.reference import InMemory, Reference, StoredFile, relative_names


@dataclass(frozen=True, eq=False)
class EntryData:
    given: Any
    """As the job has it: one item, a list of them, or None for a kind that has no data."""
    pinned: bool
    """Its locations are on the entry's own node."""

    @staticmethod
    def of(entry: BaseEntry) -> EntryData:
        return EntryData(getattr(entry, "data", None), bool(entry.resources))

    @property
    def items(self) -> list[Any]:
        if self.given is None:
            return []
        return self.given if isinstance(self.given, list) else [self.given]

    @property
    def locations(self) -> list[str]:
        """The items that are paths or globs."""
        return [item for item in self.items if isinstance(item, str)]

    @property
    def in_memory(self) -> bool:
        return len(self.locations) < len(self.items)

    def with_locations(self, change: Callable[[str], str]) -> str | list[str]:
        """`given` with each location changed. The data must not be in memory."""
        changed = [change(location) for location in self.locations]
        return changed if isinstance(self.given, list) else changed[0]

    def files(self, access: Access, field: str) -> list[StoredFile]:
        """For a pinned entry, call this on its node. Errors blame `field`."""
        return access.resolve(self.locations, field, self.pinned)

    def objects(self, field: str) -> list[InMemory]:
        if self.locations:
            raise InvalidInput(
                "mixes paths with data in memory; give only paths or only objects", field
            )
        if len(self.items) == 1:
            return [InMemory(self.items[0])]
        return [InMemory(item, f"table {k + 1}") for k, item in enumerate(self.items)]

    def references(self, access: Access, field: str) -> list[tuple[str, Reference]]:
        """Each file or object, with a name that no other in the entry has."""
        if self.in_memory:
            return [(one.name, one) for one in self.objects(field)]
        files = self.files(access, field)
        return list(zip(relative_names([file.location for file in files]), files, strict=True))


def unpinned_locations(job: Job) -> list[str]:
    """The paths and globs that the job opens from where it was started."""
    entries = map(EntryData.of, job.sub_posteriors)
    return [location for data in entries if not data.pinned for location in data.locations]
