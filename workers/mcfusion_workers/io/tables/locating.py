"""The tables that an entry's `data` names."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from mcfusion_core.job.entries import RegressionEntry, StudiesEntry
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables.source import Source

R = TypeVar("R")
Entry = RegressionEntry | StudiesEntry


def beside_data(executor: Executor, entry: Entry, function: Callable[..., R], *args: Any) -> R:
    """`function(*args)` where the entry's files are. Data frames are here already."""
    if EntryData.of(entry).travels_with_job:
        return function(*args)
    task: Task[R] = Task(entry.resources, _call, function, *args)
    return executor.run([task])[0]


def sources_of(index: int, entry: Entry, access: Access) -> list[Source]:
    """Call it through `beside_data`. Within an entry, each has its own name."""
    field, sources = f"sub_posteriors[{index}].data", []
    missing = entry.missing if isinstance(entry, RegressionEntry) else None
    for name, reference in EntryData.of(entry).tables(access, field):
        label = f"{entry.name} ({name})" if entry.name else name
        sources.append(Source(reference, field, label, entry.decimal, entry.sheet, missing))
    return sources


def _call(executor: Executor, function: Callable[..., R], *args: Any) -> R:
    return function(*args)
