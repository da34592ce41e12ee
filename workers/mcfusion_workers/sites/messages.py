"""The two messages of a round: a request to one site, and its reply. Both are JSON.

Each ends in a digest of the rest, and a reply also names that of its request.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, ValidationError
from pydantic_core import from_json, to_json

from mcfusion_core.errors import FusionError
from mcfusion_core.job.fields import Name, Section, SiteName
from mcfusion_core.limits import MAX_ROUNDS
from mcfusion_core.runtime.encoding import from_plain, to_plain
from mcfusion_core.runtime.requests import Request
from mcfusion_core.text import quoted, shown
from mcfusion_workers.sites.study import Digest, Study, digest

_MAX_ITEMS = 1_000


class BadMessage(FusionError):
    """The message continues a sentence that names the request or the reply."""


class Item(Section):
    """One question, or its answer."""

    request: Name
    version: int
    content: Any

    @classmethod
    def asking(cls, request: Request[Any, Any]) -> Self:
        kind = type(request)
        return cls(request=kind.__name__, version=kind.version, content=to_plain(request, kind))

    @classmethod
    def answering(cls, request: Request[Any, Any], reply: object) -> Self:
        content = to_plain(reply, request.reply_type())
        return cls(request=type(request).__name__, version=request.version, content=content)

    def as_request(self, kind: type[Request[Any, Any]]) -> Request[Any, Any]:
        request: Request[Any, Any] = self._as(kind, kind)
        return request

    def as_reply(self, kind: type[Request[Any, Any]]) -> Any:
        return self._as(kind, kind.reply_type())

    @cached_property
    def digest(self) -> str:
        return digest(self)

    def _as(self, kind: type[Request[Any, Any]], content: Any) -> Any:
        if (self.request, self.version) != (kind.__name__, kind.version):
            raise BadMessage(
                f"has version {self.version} of {quoted(self.request)} in place of version "
                f"{kind.version} of `{kind.__name__}`; install the same release on both sides"
            )
        try:
            return from_plain(self.content, content)
        except (ValueError, TypeError, ArithmeticError) as error:
            raise BadMessage(f"has a malformed `{kind.__name__}` ({_fault(error)})") from None


class _Message(Section):
    format: Literal[1] = 1
    site: SiteName
    round: Annotated[int, Field(ge=1, le=MAX_ROUNDS)]
    items: Sequence[Item] = Field(default=(), max_length=_MAX_ITEMS)

    max_bytes: ClassVar[int]

    @cached_property
    def digest(self) -> str:
        return digest([self.model_dump(exclude={"items"}), [item.digest for item in self.items]])

    @classmethod
    def read(cls, raw: bytes) -> Self:
        if len(raw) > cls.max_bytes:
            raise BadMessage(f"is larger than {cls.max_bytes // 2**20} MiB, which is the limit")
        try:
            fields = from_json(raw.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
            stated = fields.pop("digest", None) if isinstance(fields, dict) else None
            message = cls.model_validate(fields)
        except ValueError as error:
            raise BadMessage(f"is not a message of this release ({_fault(error)})") from None
        if message.digest != stated:
            raise BadMessage("was changed after it was written")
        return message

    def to_bytes(self) -> bytes:
        """An item takes one line, since it may hold a million numbers."""
        heading = json.dumps(self.model_dump(exclude={"items"}), indent=1).removesuffix("\n}")
        items = b",\n  ".join(map(to_json, self.items))
        ending = f'\n ],\n "digest": "{self.digest}"\n}}\n'
        return b"".join([heading.encode(), b',\n "items": [\n  ', items, ending.encode()])


class RequestMessage(_Message):
    study: Study

    max_bytes = 64 * 2**20


class Refusal(Section):
    rule: Name
    """A key of the site's policy, or else `table`, `study`, `budget` or `message`."""
    reason: Annotated[str, Field(max_length=1_000)]

    def __str__(self) -> str:
        return f"{quoted(self.rule)}: {shown(self.reason, 400)}"


class ReplyMessage(_Message):
    request: Digest | None
    """None if the site could not read it."""
    refusal: Refusal | None = None
    """If there is one, there are no items."""

    max_bytes = 32 * 2**20

    def check_answers(self, request: RequestMessage) -> None:
        if self.site != request.site:
            raise BadMessage(f"is from {quoted(self.site)}")
        unread = self.refusal and self.request is None
        if self.round != request.round or not (unread or self.request == request.digest):
            raise BadMessage(
                "answers another request: it is of another round or study, or else the job's "
                "own data or release have changed since the study began"
            )
        if len(self.items) != (0 if self.refusal else len(request.items)):
            raise BadMessage("does not have one answer for each question")


def _fault(error: Exception) -> str:
    if isinstance(error, ValidationError):
        first = error.errors(include_input=False)[0]
        place = ".".join(map(str, first["loc"]))
        return shown(f"{place}: {first['msg']}" if place else first["msg"], 160)
    return shown(error, 160)
