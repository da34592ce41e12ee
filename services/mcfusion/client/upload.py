"""A job as a server can run it: its files and tables uploaded, and their paths put in."""

from __future__ import annotations

import json
import logging
import os
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO
from zipfile import ZipFile, ZipInfo

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import CODE_KEYS
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed, shown
from mcfusion_workers.io.access import Access, existing_paths, is_url
from mcfusion_workers.io.datasets import is_dataset
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.folders.listing import Listing
from mcfusion_workers.io.folders.partitions import partition_in, partition_path, without_log
from mcfusion_workers.io.reference import StoredFile, StoredFolder, relative_names

log = logging.getLogger(__name__)

UploadBatch = Sequence[tuple[str, IO[bytes]]]
"""Named files that go in one request, and so into one folder."""
Send = Callable[[UploadBatch], list[str]]

# Sub-posteriors are named after their paths below a common folder, so files travel together
# as long as one request can carry them.
_BATCH_FILES = 200
_BATCH_BYTES = 256 * 2**20
# A table's files must go in one request, during which all of them are open.
_FOLDER_FILES = 800
_ELSEWHERE = "put it under the server's data root or in an object store"

Members = Mapping[str, StoredFile | StoredFolder]
"""By the names that they are sent under."""


@dataclass(frozen=True)
class _Item:
    """What the job will name: a file, or the folder `name` of all its members."""

    name: str
    members: Members


def upload_job(job: Job, base: Path, send: Send, files: bool) -> bytes:
    """Upload the job's data, and return the job as JSON. Without `files`, paths are kept."""
    unsent = {"sub_posteriors": {"__all__": {"data", *CODE_KEYS.values()}}}
    document = job.model_dump(exclude_unset=True, exclude=unsent)
    for index, entry in enumerate(job.sub_posteriors):
        sent, field = document["sub_posteriors"][index], f"sub_posteriors[{index}]"
        if key := CODE_KEYS.get(entry.kind):
            if not isinstance(code := getattr(entry, key), str):
                raise InvalidInput(
                    "an object cannot be sent to a server; name a `module:function` that it lists",
                    f"{field}.{key}",
                )
            sent[key] = code
        if (data := EntryData.of(entry)).items:
            locations = data.locations
            if data.in_memory:
                locations = send(_serialized_batch(job, index, data))
            elif files and not data.pinned:
                locations = _upload_locations(data, base, f"{field}.data", send)
            sent["data"] = locations[0] if len(locations) == 1 else locations
    return json.dumps(document, ensure_ascii=False).encode()


def _upload_locations(data: EntryData, base: Path, field: str, send: Send) -> list[str]:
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
    return [*(_upload_found(found, field, send) if found else ()), *urls]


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


def _upload_found(found: Sequence[Listing | StoredFolder], field: str, send: Send) -> list[str]:
    """Their paths on the server. Only current data are sent, and no log or leftover."""
    # The server refuses a name with `..` in it.
    names = relative_names([os.path.normpath(one.location) for one in found])
    items = [_item(name, one, field) for name, one in zip(names, found, strict=True)]
    if _fit_one_request(items):
        return _send(items, field, send)
    return [path for item in items for path in _send([item], field, send)]


def _item(name: str, found: Listing | StoredFolder, field: str) -> _Item:
    if isinstance(found, StoredFolder):
        return _Item(f"{name}.zip", {f"{name}.zip": found})
    if any(column != stored for column, stored in (found.stored_names or {}).items()):
        raise InvalidInput(
            f"{shown(name)} keeps its columns' names in its Delta log, which is not uploaded; "
            f"{_ELSEWHERE}",
            field,
        )
    if len(found.files) > _FOLDER_FILES:
        raise InvalidInput(
            f"{shown(name)} has more than the {_FOLDER_FILES} files that can be uploaded as one "
            f"table; {_ELSEWHERE}",
            field,
        )
    members = {}
    for file, partition in found.files.items():
        path = name + found.path_of(file)
        # A partition that only a log or a folder further up gives becomes a folder of its own.
        named = partition_in(path).items()
        unnamed = dict(item for item in without_log(partition).items() if item not in named)
        folder, slash, last = path.rpartition("/")
        members[f"{folder}{slash}{partition_path(unnamed)}{last}"] = file
    return _Item(name if found.is_folder else next(iter(members)), members)


def _fit_one_request(items: Sequence[_Item]) -> bool:
    members = [member for item in items for member in item.members.values()]
    return len(members) <= _BATCH_FILES and sum(map(_size, members)) <= _BATCH_BYTES


def _size(member: StoredFile | StoredFolder) -> int:
    files = [member] if isinstance(member, StoredFile) else member.files.values()
    return sum(file.size for file in files)


def _send(items: Sequence[_Item], field: str, send: Send) -> list[str]:
    members = {name: member for item in items for name, member in item.members.items()}
    with ExitStack() as opened:
        batch = [(name, opened.enter_context(_open(one, field))) for name, one in members.items()]
        paths = dict(zip(members, send(batch), strict=True))
    stored = []
    for item in items:
        for name in item.members:
            is_plain = name == item.name and not partition_in(name)
            if not is_plain and paths[name].count("/") <= name.count("/") + 1:
                raise InvalidInput(
                    f"{shown(name, 200)} has more levels of folders than an upload keeps; "
                    f"{_ELSEWHERE}",
                    field,
                )
        first = next(iter(item.members))
        stored.append(paths[first].rsplit("/", first.count("/") - item.name.count("/"))[0])
    return stored


def _open(member: StoredFile | StoredFolder, field: str) -> IO[bytes]:
    try:
        return member.open() if isinstance(member, StoredFile) else _zipped(member)
    except OSError as error:
        reason = str(error.strerror).lower()
        raise InvalidInput(
            f"cannot open {shown(member.name)} ({reason}); fix that", field
        ) from None


def _zipped(folder: StoredFolder) -> IO[bytes]:
    """In order and with no times, so that the same folder makes the same upload."""
    stream = TemporaryFile()  # noqa: SIM115 - the caller closes it
    with ZipFile(stream, "w") as archive:
        for name, file in sorted(folder.files.items()):
            with file.open() as source, archive.open(ZipInfo(name), "w", force_zip64=True) as copy:
                shutil.copyfileobj(source, copy)
    stream.seek(0)
    return stream
