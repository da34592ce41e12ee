"""The tables that an entry's `data` names."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import RegressionEntry, StudiesEntry
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables.source import Source

R = TypeVar("R")
Entry = RegressionEntry | StudiesEntry


def names_files(entry: Entry) -> bool:
    return all(isinstance(item, str) for item in _items(entry))


def beside_data(executor: Executor, entry: Entry, function: Callable[..., R], *args: Any) -> R:
    """`function(*args)` where the entry's files are. Data frames are here already."""
    if not names_files(entry):
        return function(*args)
    task: Task[R] = Task(entry.resources or None, _call, function, *args)
    return executor.run([task])[0]


def sources_of(index: int, entry: Entry, access: Access) -> list[Source]:
    """Call it through `beside_data`. Within an entry, each has its own name."""
    field, items = f"sub_posteriors[{index}].data", _items(entry)
    if names_files(entry):
        items = access.files(items, field, pinned=bool(entry.resources))
        folder = os.path.commonpath([path.parent for path in items])
        names = [str(path.relative_to(folder)) for path in items]
    elif any(isinstance(item, str | Path) for item in items):
        raise InvalidInput("mixes paths with tables; give each sort an entry of its own", field)
    else:
        names = [f"table {k + 1}" for k in range(len(items))] if items[1:] else ["table"]
    return [
        Source(
            item,
            field,
            f"{entry.name} ({name})" if entry.name else name,
            entry.decimal,
            entry.sheet,
        )
        for item, name in zip(items, names, strict=True)
    ]


def _items(entry: Entry) -> list[Any]:
    return entry.data if isinstance(entry.data, list) else [entry.data]


def _call(executor: Executor, function: Callable[..., R], *args: Any) -> R:
    return function(*args)
