"""A job as a server can run it: its files and tables uploaded, and their paths put in."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed, shown
from mcfusion_workers.io.access import Access, existing_paths
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.reference import StoredFile, relative_names

log = logging.getLogger(__name__)

UploadBatch = Sequence[tuple[str, IO[bytes]]]
"""Named files that go in one request, and so into one folder."""
Send = Callable[[UploadBatch], list[str]]

# Sub-posteriors are named after their paths below a common folder, so files travel together
# as long as one request can carry them.
_BATCH_FILES = 200
_BATCH_BYTES = 256 * 2**20


def upload_job(job: Job, base: Path, send: Send, files: bool) -> bytes:
    """Upload the job's data, and return the job as JSON. Without `files`, paths are kept."""
    unsent = {"sub_posteriors": {"__all__": {"data", "factory"}}}
    document = job.model_dump(exclude_unset=True, exclude=unsent)
    for index, entry in enumerate(job.sub_posteriors):
        sent, field = document["sub_posteriors"][index], f"sub_posteriors[{index}]"
        if entry.kind == "python":
            if not isinstance(entry.factory, str):
                raise InvalidInput(
                    "an object cannot be sent to a server; name a `module:function` that it lists",
                    f"{field}.factory",
                )
            sent["factory"] = entry.factory
        elif (data := EntryData.of(entry)).items:
            locations = data.locations
            if data.in_memory:
                locations = send(_serialized_batch(job, index, data))
            elif files and not data.pinned:
                locations = _upload_files(data, base, f"{field}.data", send)
            sent["data"] = locations[0] if len(locations) == 1 else locations
    return json.dumps(document, ensure_ascii=False).encode()


def _upload_files(data: EntryData, base: Path, field: str, send: Send) -> list[str]:
    try:
        files = data.files(Access(base), field)
    except InvalidInput:
        if any(existing_paths(location, base) for location in data.locations):
            raise
        absent = listed(data.locations, 3)
        log.warning("%s is not on this machine; trying the server's data root", absent)
        return data.locations
    # The server refuses a name with `..` in it.
    names = relative_names([os.path.normpath(file.location) for file in files])
    named = list(zip(names, files, strict=True))
    together = len(files) <= _BATCH_FILES and sum(file.size for file in files) <= _BATCH_BYTES
    stored = []
    for group in [named] if together else [[one] for one in named]:
        with ExitStack() as opened:
            batch = [(name, opened.enter_context(_open(file, field))) for name, file in group]
            stored += send(batch)
    return stored


def _open(file: StoredFile, field: str) -> IO[bytes]:
    try:
        return file.open()
    except OSError as error:
        reason = str(error.strerror).lower()
        raise InvalidInput(f"cannot open {shown(file.name)} ({reason}); fix that", field) from None


def _serialized_batch(job: Job, index: int, data: EntryData) -> UploadBatch:
    from mcfusion.client.serialize import serialize

    entry, field = job.sub_posteriors[index], f"sub_posteriors[{index}].data"
    if data.pinned:
        raise InvalidInput("a pinned entry's data are never sent; give a path on its node", field)
    sole_name = next(iter(job.parameters)) if len(job.parameters) == 1 else "x"
    return [
        (one.name, serialize(one, field, sole_name if entry.kind == "draws" else None))
        for one in data.objects(field)
    ]
