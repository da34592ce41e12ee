"""The folder in which a job's requests wait for their sites, and their replies for the job.

It is all that a study keeps between runs. The job is run again from its start on the replies so
far, until it comes to a round that is still open.
"""

from __future__ import annotations

import re
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from mcfusion_core.errors import InvalidInput, WaitingForSites
from mcfusion_core.files import write_whole
from mcfusion_core.job.fields import Section
from mcfusion_core.job.schema import Job
from mcfusion_core.text import shown
from mcfusion_workers.sites.messages import ReplyMessage, RequestMessage
from mcfusion_workers.sites.study import digest

# No site's name starts so.
_RECORD = "_study.json"
# What a site never hears of, and so may change while a study runs.
_FREE_KEYS: Any = dict.fromkeys(["max_seconds", "silence", "derived", "seed"], True)
_FREE_KEYS["sub_posteriors"] = {"__all__": {"data"}}

Part = Literal["request.json", "reply.json", "reply.html"]


@dataclass(frozen=True)
class Mailbox:
    """One site's messages in one study."""

    folder: Path

    def path(self, round: int, part: Part) -> Path:
        return self.folder / f"{round:02}.{part}"

    def rounds(self, part: Part) -> list[int]:
        names = (path.name for path in self.folder.glob(f"*.{part}"))
        numbers = (re.fullmatch(rf"(0[1-9]|[1-9][0-9]{{1,2}})\.{part}", name) for name in names)
        return sorted(int(number[1]) for number in numbers if number)

    def open_rounds(self) -> list[int]:
        return sorted({*self.rounds("request.json")} - {*self.rounds("reply.json")})

    def read(self, round: int, part: Part) -> bytes:
        """Of a file that is too large, only enough to show that."""
        kind = RequestMessage if part == "request.json" else ReplyMessage
        with self.path(round, part).open("rb") as file:
            return file.read(kind.max_bytes + 1)

    def write(self, round: int, part: Part, content: bytes) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_whole(self.path(round, part), content)


class _Record(Section):
    format: Literal[1] = 1
    nonce: str
    seed: int
    job: str
    """A digest of it."""


@dataclass(frozen=True)
class Transcript:
    """What the sites have sent so far."""

    nonce: str
    seed: int
    replies: Mapping[tuple[str, int], bytes]
    """By site and round."""


class OpenRound(WaitingForSites):
    """It takes the requests to the driver, which alone can reach the exchange."""

    requests: Sequence[RequestMessage] = ()


@dataclass(frozen=True)
class Exchange:
    folder: Path

    def mailbox(self, site: str) -> Mailbox:
        return Mailbox(self.folder / site)

    def transcript(self, job: Job) -> Transcript:
        """The first call begins the study, and fixes its seed."""
        try:
            record = self._record(job)
            boxes = {site: self.mailbox(site) for site in job.sites}
            replies = {
                (site, round): box.read(round, "reply.json")
                for site, box in boxes.items()
                for round in box.rounds("reply.json")
            }
        except OSError as error:
            raise self._fault(f"cannot be used ({error.strerror}); name another folder") from None
        return Transcript(record.nonce, record.seed, replies)

    def post(self, open_round: OpenRound) -> WaitingForSites:
        """Writes its requests, and again any that was lost or edited. Returns what to raise."""
        for request in open_round.requests:
            box, content = self.mailbox(request.site), request.to_bytes()
            if len(content) > request.max_bytes:
                raise InvalidInput(
                    f"the request of round {request.round} would be over the "
                    f"{request.max_bytes // 2**20} MiB that a site reads; fit a smaller model"
                )
            path = box.path(request.round, "request.json")
            if not (path.exists() and path.read_bytes() == content):
                box.write(request.round, "request.json", content)
        waiting = WaitingForSites(open_round.message)
        waiting.sites, waiting.round = open_round.sites, open_round.round
        return waiting

    def _record(self, job: Job) -> _Record:
        keys = job.model_dump(exclude=_FREE_KEYS, exclude_unset=True)
        path, stated = self.folder / _RECORD, digest(keys)
        if not path.exists():
            if any(self.mailbox(site).rounds("request.json") for site in job.sites):
                raise self._fault(
                    f"has requests but no {_RECORD}; restore it, or name a new folder"
                )
            seed = secrets.randbits(53) if job.seed is None else job.seed
            self.folder.mkdir(parents=True, exist_ok=True)
            fresh = _Record(nonce=secrets.token_hex(12), seed=seed, job=stated)
            write_whole(path, fresh.model_dump_json(indent=1).encode())
        try:
            record = _Record.model_validate_json(path.read_bytes())
        except ValueError:
            raise self._fault(
                f"has a damaged {_RECORD}; restore it, or name a new folder"
            ) from None
        if record.job != stated or job.seed not in (None, record.seed):
            raise self._fault(
                "holds a study of another job, and sites approve each study once; undo the change "
                "to the job, or name a new folder"
            )
        return record

    def _fault(self, words: str) -> InvalidInput:
        return InvalidInput(f"the exchange {shown(self.folder.name)} {words}")
