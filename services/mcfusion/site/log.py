"""A site's secret key, and its log, in which each entry is sealed to all those before it."""

from __future__ import annotations

import hmac
import os
import secrets
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from mcfusion_core.errors import FusionError
from mcfusion_core.files import write_whole
from mcfusion_core.text import shown

Event = Literal["study", "approved", "declined", "request", "reply", "refusal"]
_KEY_BYTES = 32


class Entry(BaseModel):
    model_config = ConfigDict(extra="forbid")

    time: datetime
    event: Event
    study: str
    """Empty if the request could not be read."""
    round: int | None = None
    summary: str = ""
    file: str | None = None
    """The SHA-256 of the copy that the site keeps."""
    seal: str = ""


class Tampered(FusionError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what}, so the site's records have been changed or damaged; restore them from a "
            "backup, or move them aside to begin again with a new key"
        )


class Log:
    """The last seal is kept apart as well, since a chain cannot show that its end was cut off."""

    def __init__(self, stem: Path) -> None:
        """Its files are `stem` with the endings .key, .log and .seal. They are made if need be."""
        key, self._path, self._end = (Path(f"{stem}.{x}") for x in ("key", "log", "seal"))
        if not key.exists():
            if self._path.exists():
                raise Tampered(f"{shown(key.name)} is missing")
            fresh = secrets.token_bytes(_KEY_BYTES)
            write_whole(self._end, hmac.digest(fresh, b"end ", "sha256").hex().encode())
            key.touch(0o600)
            key.write_text(fresh.hex())
        try:
            self._key = bytes.fromhex(key.read_text())
        except ValueError:
            self._key = b""
        if len(self._key) != _KEY_BYTES:
            raise Tampered(f"{shown(key.name)} is not a key")
        self.entries: list[Entry] = []
        self._read()

    def secret(self, purpose: str) -> bytes:
        """The same for the same purpose, and unknown to anybody who lacks the key."""
        return hmac.digest(self._key, purpose.encode(), "sha256")

    def add(
        self,
        event: Event,
        study: str,
        round: int | None = None,
        summary: str = "",
        file: str | None = None,
    ) -> None:
        time = datetime.now(UTC).replace(microsecond=0)
        entry = Entry(time=time, event=event, study=study, round=round, summary=summary, file=file)
        entry.seal = self._seal(entry)
        # So that failures in a row leave the last seal at most one entry behind.
        self._seal_end()
        self._append(entry.model_dump_json().encode() + b"\n")
        self.entries.append(entry)
        self._seal_end()

    def _append(self, line: bytes) -> None:
        """Half a line, as on a full disk, would look like tampering."""
        size = self._path.stat().st_size if self._path.exists() else 0
        try:
            with self._path.open("ab") as log:
                log.write(line)
                log.flush()
                os.fsync(log.fileno())
        except OSError:
            with suppress(OSError):
                os.truncate(self._path, size)
            raise

    def _seal_end(self) -> None:
        end = self.secret(f"end {self.entries[-1].seal if self.entries else ''}").hex().encode()
        if self._end.read_bytes() != end:
            write_whole(self._end, end)

    def _seal(self, entry: Entry) -> str:
        before = self.entries[-1].seal if self.entries else ""
        return self.secret(f"entry {before} {entry.model_dump_json(exclude={'seal'})}").hex()

    def _read(self) -> None:
        lines = self._path.read_bytes().splitlines() if self._path.exists() else []
        for number, line in enumerate(lines, 1):
            try:
                entry = Entry.model_validate_json(line)
            except ValueError:
                entry = None
            if entry is None or entry.seal != self._seal(entry):
                raise Tampered(f"line {number} of {shown(self._path.name)} does not fit its seal")
            self.entries.append(entry)
        # A crash may come between an entry and its last seal.
        seals = ["", *(entry.seal for entry in self.entries)][-2:]
        end = self._end.read_bytes() if self._end.exists() else b""
        if end not in [self.secret(f"end {seal}").hex().encode() for seal in seals]:
            raise Tampered(f"{shown(self._path.name)} does not end where it last did")
