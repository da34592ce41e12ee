"""A job as a server can run it: its files and tables uploaded, and their paths put in."""

from __future__ import annotations

import json
import logging
from pathlib import Path

from mcfusion.client.upload_files import Send, UploadBatch, upload_files
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed
from mcfusion_workers.io.access import Access, existing_paths, is_url
from mcfusion_workers.io.datasets import is_dataset
from mcfusion_workers.io.entry_data import EntryData

log = logging.getLogger(__name__)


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
    """URLs stay as they are, for the server to read with its own credentials."""
    urls = list(filter(is_url, data.locations))
    paths = [location for location in data.locations if not is_url(location)]
    try:
        found = Access(base).find(paths, field)
    except InvalidInput:
        if any(existing_paths(path, base) for path in paths):
            raise
        log.warning("%s is not on this machine; trying the server's data root", listed(paths, 3))
        return data.locations
    return [*(upload_files(found, field, send) if found else ()), *urls]


def _serialized_batch(job: Job, index: int, data: EntryData) -> UploadBatch:
    from mcfusion.client.serialize import serialize

    entry, field = job.sub_posteriors[index], f"sub_posteriors[{index}].data"
    if data.pinned:
        raise InvalidInput("a pinned entry's data are never sent; give a path on its node", field)
    if any(map(is_dataset, data.items)):
        raise InvalidInput(
            "a dataset cannot be sent to a server; write it as Parquet and give that folder or URL",
            field,
        )
    sole_name = next(iter(job.parameters)) if len(job.parameters) == 1 else "x"
    return [
        (one.name, serialize(one, field, sole_name if entry.kind == "draws" else None))
        for one in data.objects(field)
    ]
