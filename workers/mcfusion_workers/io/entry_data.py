"""An entry's `data`: the one place that tells locations from objects, and makes references."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import BaseEntry
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.access import Access, is_url
from mcfusion_workers.io.folders.listing import Listing
from mcfusion_workers.io.folders.partitions import typed
from mcfusion_workers.io.parts import Part, PartedTable
from mcfusion_workers.io.reference import (
    InMemory,
    Reference,
    StoredFile,
    StoredFolder,
    relative_names,
)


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
        """The items that are paths, globs or URLs."""
        return [item for item in self.items if isinstance(item, str)]

    @property
    def in_memory(self) -> bool:
        return len(self.locations) < len(self.items)

    @property
    def datasets(self) -> list[PartedTable]:
        """Those that `with_blocks` has made of the job's Ray and Arrow datasets."""
        return [item for item in self.items if isinstance(item, PartedTable)]

    @property
    def travels_with_job(self) -> bool:
        """The rows themselves are in the job, so its coordinator has them."""
        return self.in_memory and not self.datasets

    def with_locations(self, change: Callable[[str], str]) -> str | list[str]:
        """`given` with each location changed. The data must not be in memory."""
        changed = [change(location) for location in self.locations]
        return changed if isinstance(self.given, list) else changed[0]

    def find(self, access: Access, field: str) -> list[Listing | StoredFolder]:
        """For a pinned entry, call this on its node. Errors blame `field`."""
        return access.find(self.locations, field, self.pinned)

    def objects(self, field: str) -> list[InMemory]:
        if self.locations:
            raise InvalidInput(
                "mixes paths with data in memory; give only paths or only objects", field
            )
        if len(self.items) == 1:
            return [InMemory(self.items[0])]
        return [InMemory(item, f"table {k + 1}") for k, item in enumerate(self.items)]

    def references(self, access: Access, field: str) -> list[tuple[str, Reference]]:
        """Each file, zarr store or object, with a name that no other in the entry has."""
        if self.in_memory:
            return [(one.name, one) for one in self.objects(field)]
        files: list[StoredFile | StoredFolder] = []
        for found in self.find(access, field):
            files += found.files if isinstance(found, Listing) else [found]
        return list(zip(relative_names([file.location for file in files]), files, strict=True))

    def tables(self, access: Access, field: str) -> list[tuple[str, Reference]]:
        """As `references`, but a folder is one table, and a file has its partition columns."""
        if self.datasets:
            return [(table.location, table) for table in self.datasets]
        if self.in_memory:
            return self.references(access, field)
        return named_tables(self.find(access, field))


def named_tables(found: Sequence[Listing | StoredFolder]) -> list[tuple[str, Reference]]:
    listings = [one for one in found if isinstance(one, Listing)]
    written = [partition for one in listings for partition in one.files.values()]
    partitions = typed(written)
    keys = dict.fromkeys(key for partition in partitions for key in partition)
    varying = [key for key in keys if len({values.get(key) for values in partitions}) > 1]
    remaining = iter(partitions)

    def table(name: str, one: Listing) -> Reference:
        parts = [Part(file, name + one.path_of(file), next(remaining)) for file in one.files]
        if one.is_folder or keys or one.notes or one.stored_names:
            return PartedTable(one.location, parts, varying, one.stored_names, one.notes)
        return parts[0].reference

    names = relative_names([one.location for one in found])
    return [
        (name, table(name, one) if isinstance(one, Listing) else one)
        for name, one in zip(names, found, strict=True)
    ]


def unpinned_locations(job: Job) -> list[str]:
    """The paths and globs that the job opens from where it was started. URLs are left out."""
    entries = map(EntryData.of, job.sub_posteriors)
    locations = [location for data in entries if not data.pinned for location in data.locations]
    return [location for location in locations if not is_url(location)]
