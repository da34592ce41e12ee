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
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any

import numpy as np
from pydantic import BaseModel

from mcfusion_core.errors import FusionError
from mcfusion_core.files import write_whole
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Plan
from mcfusion_core.results.migration import add_roles
from mcfusion_core.runtime.events import Batch, Checkpoint, Position

FORMAT = 1
_HEAD = "journal.json"
# The lengths of a record's JSON and of its draws, and the CRC-32 of both.
_FRAME = struct.Struct("<IQI")
_FLOAT = np.dtype("<f8")
# Read at a time, however large a batch is.
_READ_BYTES = 2**20


class _Head(BaseModel):
    format: int = FORMAT
    outline: Plan
    """The plan, under the key that format 1 gave it."""
    finished: bool = False
    sealed_bytes: int = 0
    """This many bytes of `batches.bin` were synced to disk, so fewer readable means damage."""
    build: str = ""
    """A digest of the code that last planned the job. The first release kept none."""
    notes: list[str] = []
    """On how the job was resumed, for its result."""


@dataclass(frozen=True)
class _Tail:
    position: Position
    seconds: float = 0.0
    end: int = 0


class Journal:
    """One writer at a time, and any number of readers, each with a `Journal` of its own."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)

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
    def build(self) -> str:
        head = self._head()
        return head.build if head else ""

    @property
    def notes(self) -> list[str]:
        head = self._head()
        return head.notes if head else []

    @property
    def position(self) -> Position:
        return self._tail.position

    @property
    def seconds(self) -> float:
        """The time spent on sampling up to the last batch, in all attempts together."""
        return self._tail.seconds

    def chunks(self) -> Iterator[Matrix]:
        """The draws in order, as arrays of shape (n, d) and of about a mebibyte at most."""
        return (chunk for _, chunks, _ in self._records() for chunk in chunks)

    def excerpts(self, rows: int) -> Iterator[tuple[int, Mapping[str, int], Matrix]]:
        """Each batch's number of draws, its counts, and up to this many of its first draws."""
        for label, chunks, _ in self._records():
            yield label["rows"], label["counts"], next(chunks, np.empty((0, 0)))[:rows].copy()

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

    def record(
        self, plan: Plan, finished: bool = False, build: str | None = None, note: str | None = None
    ) -> None:
        """Store the plan, and make every batch so far durable. `build` is given with a new plan."""
        head = _Head(
            outline=plan,
            finished=finished,
            sealed_bytes=self._tail.end,
            build=self.build if build is None else build,
            notes=self.notes + ([note] if note else []),
        )
        with self._writing():
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._open_batches("ab") as file:
                os.fsync(file.fileno())
            self._store(_HEAD, head.model_dump_json().encode())

    def discard_batches(self) -> None:
        """Call it before the plan changes, so that no crash pairs old batches with a new plan."""
        if (plan := self.plan) is None:
            return
        self._tail = _Tail(Position())
        self.record(plan)
        with self._writing():
            with self._open_batches("ab") as file:
                file.truncate(0)
                os.fsync(file.fileno())
            self._remove("checkpoint-*.npz")

    def append(self, batch: Batch, seconds: float) -> None:
        """Commit a batch. `seconds` is the job's total sampling time so far."""
        tail, position = self._tail, self.position.after(batch)
        label = {
            "rows": len(batch.draws),
            "counts": {name: int(count) for name, count in batch.counts.items()},
            "seconds": seconds,
            "checkpoint": bool(batch.checkpoint),
        }
        text = json.dumps(label).encode()
        values = np.asarray(batch.draws, _FLOAT).ravel().view(np.uint8).data
        frame = _FRAME.pack(len(text), len(values), zlib.crc32(values, zlib.crc32(text)))
        with self._writing():
            if batch.checkpoint:
                self._store(_checkpoint_name(position), _archive(batch.checkpoint))
            with self._open_batches("ab") as file:
                file.seek(file.truncate(tail.end))
                file.writelines([frame, text, values])
                if tail.position.checkpoint:
                    # The older checkpoint may go only once this batch is sure to be found.
                    file.flush()
                    os.fsync(file.fileno())
                    self._remove(_checkpoint_name(tail.position))
        self._tail = _Tail(position, seconds, tail.end + len(frame) + len(text) + len(values))

    @cached_property
    def _tail(self) -> _Tail:
        tail, checkpointed = _Tail(Position()), False
        for label, _, end in self._records():
            counted = Batch(np.empty((label["rows"], 0)), label["counts"])
            tail = _Tail(tail.position.after(counted), label["seconds"], end)
            checkpointed = label["checkpoint"]
        if not checkpointed:
            return tail
        try:
            stored = io.BytesIO(self._load(_checkpoint_name(tail.position)))
            with np.load(stored, allow_pickle=False) as archive:
                return replace(tail, position=replace(tail.position, checkpoint=dict(archive)))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            raise self._damaged() from None

    def _head(self) -> _Head | None:
        try:
            document = json.loads(self._load(_HEAD))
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

    def _records(self) -> Iterator[tuple[dict[str, Any], Iterator[Matrix], int]]:
        """Each whole record's label, draws and end."""
        head, end = self._head(), 0
        if head is None:
            return
        with suppress(FileNotFoundError), self._open_batches("rb") as file:
            size = os.fstat(file.fileno()).st_size
            while len(frame := _read(file, end, _FRAME.size)) == _FRAME.size:
                text_bytes, value_bytes, checksum = _FRAME.unpack(frame)
                start = end + _FRAME.size + text_bytes
                if not text_bytes or start + value_bytes > size:
                    break
                text = _read(file, end + _FRAME.size, text_bytes)
                found = zlib.crc32(text)
                for piece in _pieces(file, start, value_bytes, _READ_BYTES):
                    found = zlib.crc32(piece, found)
                if found != checksum:
                    break
                label, end = json.loads(text), start + value_bytes
                yield label, _rows(file, start, label["rows"], len(head.outline.names)), end
        if end < head.sealed_bytes:
            raise self._damaged()

    def _open_batches(self, mode: str) -> IO[bytes]:
        return (self.folder / "batches.bin").open(mode)

    def _load(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def _store(self, name: str, content: bytes) -> None:
        write_whole(self.folder / name, content)

    def _remove(self, pattern: str) -> None:
        for path in self.folder.glob(pattern):
            path.unlink()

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


class TemporaryJournal(Journal):
    """Leaves nothing behind, even if its process is killed. One thread may use it.

    The batches are in a file that has no name, on the disk of `folder`. The rest is in memory.
    """

    def __init__(self, folder: str | Path | None = None) -> None:
        super().__init__(folder or gettempdir())
        self._contents: dict[str, bytes] = {}
        with self._writing():
            self._batches = TemporaryFile(dir=self.folder)  # noqa: SIM115

    def close(self) -> None:
        self._batches.close()

    def _open_batches(self, mode: str) -> IO[bytes]:
        # Readers share one offset, which a buffer would lose track of.
        return open(self._batches.fileno(), mode, 0 if mode == "rb" else -1, closefd=False)

    def _load(self, name: str) -> bytes:
        if name not in self._contents:
            raise FileNotFoundError(name)
        return self._contents[name]

    def _store(self, name: str, content: bytes) -> None:
        self._contents[name] = content

    def _remove(self, pattern: str) -> None:
        self._contents = {k: x for k, x in self._contents.items() if not fnmatch(k, pattern)}


def _checkpoint_name(position: Position) -> str:
    return f"checkpoint-{position.batches}.npz"


def _read(file: IO[bytes], start: int, size: int) -> bytes:
    file.seek(start)
    return file.read(size)


def _pieces(file: IO[bytes], start: int, size: int, each: int) -> Iterator[bytes]:
    return (_read(file, start + done, min(each, size - done)) for done in range(0, size, each))


def _rows(file: IO[bytes], start: int, rows: int, width: int) -> Iterator[Matrix]:
    row_bytes = width * _FLOAT.itemsize
    each = max(1, _READ_BYTES // row_bytes) * row_bytes
    for piece in _pieces(file, start, rows * row_bytes, each):
        yield np.frombuffer(piece, _FLOAT).reshape(-1, width).astype(float)


def _archive(checkpoint: Checkpoint) -> bytes:
    """Unlike `np.savez`, it takes an array of any name and never pickles."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in checkpoint.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)
    return buffer.getvalue()
