"""A job's committed batches, on disk. docs/cluster.md gives the format.

Batches are only ever appended, each with a checksum, so whatever a crash leaves is a valid run of
whole batches and then a tail to ignore. Those that are lost come out the same when made again.
"""

from __future__ import annotations

import io
import json
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from mcfusion_core.errors import FusionError
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Plan
from mcfusion_core.results.migration import add_roles
from mcfusion_core.runtime.events import Batch, Checkpoint, Position

FORMAT = 1
# The lengths of a record's JSON and of its draws, and the CRC-32 of both.
_FRAME = struct.Struct("<IQI")
_FLOAT = np.dtype("<f8")


class _Head(BaseModel):
    format: int = FORMAT
    outline: Plan
    """The plan, under the key that format 1 gave it."""
    finished: bool = False
    sealed_bytes: int = 0
    """This many bytes of `batches.bin` were synced to disk, so fewer readable means damage."""


@dataclass(frozen=True)
class _Tail:
    position: Position
    seconds: float = 0.0
    end: int = 0


class Journal:
    """One writer at a time, and any number of readers, each with a `Journal` of its own."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self._head_path = self.folder / "journal.json"
        self._batches_path = self.folder / "batches.bin"

    @property
    def plan(self) -> Plan | None:
        """None until the job is planned."""
        head = self._head()
        return head.outline if head else None

    @property
    def finished(self) -> bool:
        head = self._head()
        return head is not None and head.finished

    @property
    def position(self) -> Position:
        return self._tail.position

    @property
    def seconds(self) -> float:
        """The time spent on sampling up to the last batch, in all attempts together."""
        return self._tail.seconds

    def chunks(self) -> Iterator[Matrix]:
        """The draws in order, as one array of shape (n, d) for each batch."""
        return (draws for _, draws, _ in self._records() if len(draws))

    def draws(self) -> Matrix:
        """All committed draws, of shape (n, d), with columns in the order of `plan.names`."""
        plan = self.plan
        draws = np.empty((self.position.draws, len(plan.names) if plan else 0))
        filled = 0
        for chunk in self.chunks():
            if filled == len(draws):
                break
            draws[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        if filled < len(draws):
            raise self._damaged()
        return draws

    def record(self, plan: Plan, finished: bool = False) -> None:
        """Store the plan, and make every batch so far durable."""
        head = _Head(outline=plan, finished=finished, sealed_bytes=self._tail.end)
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._batches_path.open("ab") as file:
                os.fsync(file.fileno())
            _replace(self._head_path, head.model_dump_json().encode())

    def append(self, batch: Batch, seconds: float) -> None:
        """Commit a batch. `seconds` is the job's total sampling time so far."""
        tail, position = self._tail, self.position.after(batch)
        label = {
            "rows": len(batch.draws),
            "counts": {name: int(count) for name, count in batch.counts.items()},
            "seconds": seconds,
            "checkpoint": bool(batch.checkpoint),
        }
        text, values = json.dumps(label).encode(), np.asarray(batch.draws, _FLOAT).tobytes()
        frame = _FRAME.pack(len(text), len(values), zlib.crc32(values, zlib.crc32(text)))
        with self._writing():
            if batch.checkpoint:
                _replace(self._checkpoint_path(position), _archive(batch.checkpoint))
            with self._batches_path.open("ab") as file:
                file.truncate(tail.end)
                file.writelines([frame, text, values])
                if tail.position.checkpoint:
                    # The older checkpoint may go only once this batch is sure to be found.
                    file.flush()
                    os.fsync(file.fileno())
                    self._checkpoint_path(tail.position).unlink(missing_ok=True)
        self._tail = _Tail(position, seconds, tail.end + len(frame) + len(text) + len(values))

    @cached_property
    def _tail(self) -> _Tail:
        tail, checkpointed = _Tail(Position()), False
        for label, draws, end in self._records():
            tail = _Tail(tail.position.after(Batch(draws, label["counts"])), label["seconds"], end)
            checkpointed = label["checkpoint"]
        if not checkpointed:
            return tail
        try:
            with np.load(self._checkpoint_path(tail.position), allow_pickle=False) as archive:
                return replace(tail, position=replace(tail.position, checkpoint=dict(archive)))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise self._damaged() from None

    def _head(self) -> _Head | None:
        try:
            document = json.loads(self._head_path.read_bytes())
            if document["format"] > FORMAT:
                raise FusionError(
                    f"the journal has format {document['format']}, from a later release; "
                    "upgrade mcfusion to open it"
                )
            head = _Head.model_validate(document)
            add_roles(head.outline)
            return head
        except FileNotFoundError:
            return None
        except (OSError, ValueError, LookupError, TypeError):
            raise self._damaged() from None

    def _records(self) -> Iterator[tuple[dict[str, Any], Matrix, int]]:
        """Each whole record's label and draws, and where it ends."""
        head, end = self._head(), 0
        if head is None:
            return
        with suppress(FileNotFoundError), self._batches_path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while len(frame := file.read(_FRAME.size)) == _FRAME.size:
                text_bytes, value_bytes, checksum = _FRAME.unpack(frame)
                if not text_bytes or file.tell() + text_bytes + value_bytes > size:
                    break
                text, values = file.read(text_bytes), file.read(value_bytes)
                if zlib.crc32(values, zlib.crc32(text)) != checksum:
                    break
                label, end = json.loads(text), file.tell()
                shape = label["rows"], len(head.outline.names)
                yield label, np.frombuffer(values, _FLOAT).reshape(shape).astype(float), end
        if end < head.sealed_bytes:
            raise self._damaged()

    def _checkpoint_path(self, position: Position) -> Path:
        return self.folder / f"checkpoint-{position.batches}.npz"

    def _damaged(self) -> FusionError:
        return FusionError(
            "the job's stored draws are damaged; restore them from a backup, or run the job again"
        )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FusionError(
                f"cannot write the draws to disk ({str(error.strerror).lower()}); "
                "free some space or use another folder, and run the job again"
            ) from error


def _archive(checkpoint: Checkpoint) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in checkpoint.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
    return buffer.getvalue()


def _replace(path: Path, content: bytes) -> None:
    """Afterwards the file has its old content or the new, whatever happens in between."""
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
