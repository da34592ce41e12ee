"""Ray Datasets, object references and Arrow datasets, as tables that stay where they are."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.entries import BaseEntry, ShardedEntry
from mcfusion_core.job.schema import Job
from mcfusion_core.text import shown
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.parts import Block, Part, PartedTable
from mcfusion_workers.io.reference import InMemory, Reference

_OBJECT_REF, _RAY_DATASET = "ray.ObjectRef", "ray.data.Dataset"
_ARROW_DATASET = "pyarrow.dataset.Dataset"
# A Parquet file of more rows than this is taken a row group at a time.
_LARGE_FRAGMENT = 2**20
_borrowed: dict[str, Any] = {}
"""At a worker, the object references of its job, by their ids."""


@dataclass(frozen=True)
class RayBlock(Block):
    """It is pickled without its reference, which Ray would then keep alive for good.

    The references go to the workers apart, as arguments that Ray counts. See `borrow`.
    """

    id: str
    ref: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RayBlock, (self.id,)

    def fetch(self, wanted: Callable[[str], bool]) -> Any:
        value = _get(_borrowed[self.id] if self.ref is None else self.ref)
        if not _is_a(value, "pyarrow.Table"):
            return value
        return value.select(_columns(value.schema.names, wanted))

    def empty(self) -> Any:
        value = super().empty()
        return value.slice(0, 0) if _is_a(value, "pyarrow.Table") else value


@dataclass(frozen=True)
class ArrowFragment(Block):
    fragment: Any
    schema: Any
    """The whole dataset's, which has its partition columns."""
    rows: int

    def fetch(self, wanted: Callable[[str], bool]) -> Any:
        columns = _columns(self.schema.names, wanted)
        table = self.fragment.to_table(schema=self.schema, columns=columns, use_threads=False)
        if len(table) != self.rows:
            raise OSError(f"it has {len(table):,} rows here, and had {self.rows:,} at the driver")
        return table

    def empty(self) -> Any:
        return self.schema.empty_table()


def with_blocks(job: Job) -> Job:
    """The job as it is run. At the driver, this executes any Ray Dataset that is still lazy."""
    entries = [_converted(entry, index) for index, entry in enumerate(job.sub_posteriors)]
    return job.model_copy(update={"sub_posteriors": entries})


def object_refs(job: Job) -> list[Any]:
    tables = [table for entry in job.sub_posteriors for table in EntryData.of(entry).datasets]
    blocks = [part.reference for table in tables for part in table.parts]
    return [block.ref for block in blocks if isinstance(block, RayBlock)]


def borrow(refs: Iterable[Any]) -> None:
    """Hold these references in this process, in place of any that it held."""
    _borrowed.clear()
    _borrowed.update({ref.hex(): ref for ref in refs})


def is_dataset(value: Any) -> bool:
    return any(_is_a(value, kind) for kind in (_OBJECT_REF, _RAY_DATASET, _ARROW_DATASET))


def _converted(entry: BaseEntry, index: int) -> BaseEntry:
    data, field = EntryData.of(entry), f"sub_posteriors[{index}].data"
    if not any(map(is_dataset, data.items)):
        return entry
    if not all(map(is_dataset, data.items)):
        raise InvalidInput("mixes datasets with other data; give each an entry of its own", field)
    if not isinstance(entry, ShardedEntry):
        return entry.model_copy(update={"data": list(map(_whole, data.items))})
    are_blocks = all(_is_a(item, _OBJECT_REF) for item in data.items)
    groups = [data.items] if are_blocks else [[item] for item in data.items]
    tables, seen = [], set[str]()
    for number, items in enumerate(groups, 1):
        name = entry.name or "table" if len(groups) == 1 else f"table {number}"
        blocks = [block for item in items for block in _blocks(item) if block[1] != 0]
        if not blocks:
            raise InvalidInput("has no rows; check the steps that made it", field)
        for block in (block for block, _ in blocks if isinstance(block, RayBlock)):
            if block.id in seen:
                raise InvalidInput("has a block twice, so it would count twice; drop one", field)
            seen.add(block.id)
        parts = [
            Part(block, f"{name} block {k}", group_sizes=None if rows is None else [rows])
            for k, (block, rows) in enumerate(blocks, 1)
        ]
        tables.append(PartedTable(name, parts))
    return entry.model_copy(update={"data": tables})


def _blocks(value: Any) -> list[tuple[Reference, int | None]]:
    """Each with its number of rows, if that is known."""
    if _is_a(value, _OBJECT_REF):
        return [(RayBlock(value.hex(), value), None)]
    if _is_a(value, _RAY_DATASET):
        bundles = value.materialize().iter_internal_ref_bundles()
        return [
            (RayBlock(ref.hex(), ref), metadata.num_rows)
            for bundle in bundles
            for ref, metadata in zip(bundle.block_refs, bundle.metadata, strict=True)
        ]
    try:
        fragments = list(value.get_fragments())
    except ValueError:  # Arrow does not give the fragments of a dataset that has a filter.
        fragments = []
    if not fragments or not _is_a(value, "pyarrow.dataset.FileSystemDataset"):
        table = value.to_table()
        # Only the driver can produce these rows, so they travel with the job.
        return [(InMemory(table), len(table))]
    blocks: list[tuple[Reference, int | None]] = []
    for file in fragments:
        # `count_rows` would give the whole file's for a fragment that is only some row groups.
        groups = getattr(file, "row_groups", None)
        sizes = [file.count_rows()] if groups is None else [group.num_rows for group in groups]
        sized = [(file, sum(sizes))]
        if groups and sum(sizes) > _LARGE_FRAGMENT:
            sized = list(zip(file.split_by_row_group(), sizes, strict=True))
        blocks += [(ArrowFragment(piece, value.schema, rows), rows) for piece, rows in sized]
    return blocks


def _whole(value: Any) -> Any:
    if _is_a(value, _OBJECT_REF):
        return _get(value)
    return value.to_pandas() if _is_a(value, _RAY_DATASET) else value.to_table()


def _get(ref: Any) -> Any:
    import ray

    try:
        return ray.get(ref)
    except ray.exceptions.RayError as error:
        cause = shown(repr(getattr(error, "cause", None) or error), 200)
        raise FusionError(
            f"Ray cannot give a block of the data ({cause}); make the dataset again"
        ) from None


def _columns(names: list[str], wanted: Callable[[str], bool]) -> list[str]:
    """One is always kept, since a table with none would lose its rows."""
    return [name for name in names if wanted(name)] or names[:1]


def _is_a(value: Any, kind: str) -> bool:
    """Without importing the class: whoever has such a value has imported it already."""
    module, _, name = kind.rpartition(".")
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
