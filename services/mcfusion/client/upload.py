"""A job as a server can run it: its files and tables uploaded, and their paths put in."""

from __future__ import annotations

import glob
import json
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed, shown
from mcfusion_workers.io.access import Access

log = logging.getLogger(__name__)

UploadBatch = Sequence[tuple[str, IO[bytes]]]
"""Named files that go in one request, and so into one folder."""
Send = Callable[[UploadBatch], list[str]]

# Sub-posteriors are named after their paths below a common folder, so files travel together
# as long as one request can carry them.
_PARCEL_FILES = 200
_PARCEL_BYTES = 256 * 2**20


def ship(job: Job, base: Path, send: Send, files: bool) -> bytes:
    """The job as JSON. Without `files`, its paths are left as they are."""
    unsent = {"sub_posteriors": {"__all__": {"data", "factory"}}}
    document = job.model_dump(exclude_unset=True, exclude=unsent)
    for index, entry in enumerate(job.sub_posteriors):
        shipped, field = document["sub_posteriors"][index], f"sub_posteriors[{index}]"
        if entry.kind == "python":
            if not isinstance(entry.factory, str):
                raise InvalidInput(
                    "an object cannot be sent to a server; name a `module:function` that it lists",
                    f"{field}.factory",
                )
            shipped["factory"] = entry.factory
        elif (data := getattr(entry, "data", None)) is not None:
            items = data if isinstance(data, list) else [data]
            if not all(isinstance(item, str) for item in items):
                items = send(_from_memory(job, index, items))
            elif files and not entry.resources:
                items = _send_files(items, Access(base), f"{field}.data", send)
            shipped["data"] = items[0] if len(items) == 1 else items
    return json.dumps(document, ensure_ascii=False).encode()


def _send_files(names: list[str], access: Access, field: str, send: Send) -> list[str]:
    try:
        paths = access.files(names, field)
    except InvalidInput:
        if any(_matches(name, access) for name in names):
            raise
        log.warning("%s is not on this machine; trying the server's data root", listed(names, 3))
        return names
    paths = [Path(os.path.abspath(path)) for path in paths]  # noqa: PTH100 - links keep their names
    start = os.path.commonpath([path.parent for path in paths])
    size = sum(path.stat().st_size for path in paths)
    together = len(paths) <= _PARCEL_FILES and size <= _PARCEL_BYTES
    stored = []
    for group in [paths] if together else [[path] for path in paths]:
        with ExitStack() as opened:
            parcel = [
                (path.relative_to(start).as_posix(), opened.enter_context(_open(path, field)))
                for path in group
            ]
            stored += send(parcel)
    return stored


def _matches(name: str, access: Access) -> bool:
    path = access.base / Path(name).expanduser()
    matches = glob.iglob(name, root_dir=access.base, recursive=True)  # noqa: PTH207 - may be absolute
    return os.path.lexists(path) or any(matches)


def _open(path: Path, field: str) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        reason = str(error.strerror).lower()
        raise InvalidInput(f"cannot open {shown(path.name)} ({reason}); mend that", field) from None


def _from_memory(job: Job, index: int, items: list[Any]) -> UploadBatch:
    from mcfusion.client.serialize import packed

    entry, field = job.sub_posteriors[index], f"sub_posteriors[{index}].data"
    if entry.resources:
        raise InvalidInput("a pinned entry's data are never sent; give a path on its node", field)
    if any(isinstance(item, str) for item in items):
        raise InvalidInput("mixes paths with data in memory; give all in one way", field)
    names = [f"table {k + 1}" for k in range(len(items))] if items[1:] else ["table"]
    sole_name = next(iter(job.parameters)) if len(job.parameters) == 1 else "x"
    return [
        (name, packed(item, field, name, sole_name if entry.kind == "draws" else None))
        for name, item in zip(names, items, strict=True)
    ]
