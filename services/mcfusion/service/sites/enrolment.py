"""The sites that the operator has enrolled. Only a hash of each one's token is kept."""

from __future__ import annotations

import secrets
import threading
from datetime import UTC, datetime
from hashlib import sha256
from hmac import compare_digest
from pathlib import Path

from pydantic import BaseModel, TypeAdapter

from mcfusion.schemas import EnrolledSite, SiteToken
from mcfusion.service.faults import Refusal
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.files import write_whole
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed, quoted

TOKEN_PREFIX = "mcfusion-site-"
"""It marks a site's token even after that is revoked."""


class _Entry(BaseModel):
    name: str
    token_sha256: str
    enrolled_at: datetime


_ENTRIES = TypeAdapter(list[_Entry])


class Enrolment:
    """Any thread may call it. Reading waits for no disk and no lock."""

    def __init__(self, file: Path) -> None:
        self._file, self._changing = file, threading.Lock()
        self._last_seen: dict[str, datetime] = {}
        try:
            self._entries = _ENTRIES.validate_json(file.read_bytes()) if file.exists() else []
        except (OSError, ValueError):
            raise FusionError(
                f"cannot read {file}; restore it, or remove it and enrol the sites again", "--state"
            ) from None

    def listing(self) -> list[EnrolledSite]:
        return [
            EnrolledSite(
                name=entry.name,
                enrolled_at=entry.enrolled_at,
                last_seen_at=self._last_seen.get(entry.token_sha256),
            )
            for entry in self._entries
        ]

    def enrol(self, name: str) -> SiteToken:
        token, now = TOKEN_PREFIX + secrets.token_urlsafe(32), datetime.now(UTC)
        with self._changing:
            for entry in self._entries:
                if entry.name.casefold() == name.casefold():
                    message = f"{quoted(entry.name)} is enrolled; for a new token, revoke it first"
                    raise Refusal("conflict", message, "name")
            entry = _Entry(name=name, token_sha256=_hashed(token), enrolled_at=now)
            self._keep([*self._entries, entry])
        return SiteToken(name=name, enrolled_at=now, token=token)

    def revoke(self, name: str) -> None:
        with self._changing:
            others = [entry for entry in self._entries if entry.name != name]
            if len(others) == len(self._entries):
                raise Refusal(
                    "not_found", "no site has this name; GET /v1/sites lists them", "name"
                )
            self._keep(others)

    def site_with(self, token: str) -> str | None:
        """The name of the site whose token this is. That site counts as seen now."""
        hashed = _hashed(token)
        names = [x.name for x in self._entries if compare_digest(x.token_sha256, hashed)]
        if not names:
            return None
        self._last_seen[hashed] = datetime.now(UTC)
        return names[0]

    def require_sites_of(self, job: Job) -> None:
        enrolled = {entry.name for entry in self._entries}
        for index, entry in enumerate(job.sub_posteriors):
            if missing := [site for site in entry.site_names if site not in enrolled]:
                raise InvalidInput(
                    f"this server has not enrolled {listed(missing)}; check the spelling against "
                    "`mcfusion sites`, or use `mcfusion enrol`",
                    f"sub_posteriors[{index}].sites",
                )

    def _keep(self, entries: list[_Entry]) -> None:
        write_whole(self._file, _ENTRIES.dump_json(entries, indent=1))
        self._entries = entries


def _hashed(token: str) -> str:
    """A token has 256 random bits, so it needs neither a salt nor a slow hash."""
    return sha256(token.encode()).hexdigest()
