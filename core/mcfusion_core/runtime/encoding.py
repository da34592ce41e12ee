"""Requests and replies as bytes: a line of JSON, and then the contents of its arrays.

Each is decoded as the type that the receiver expects, so bytes can never name any code.
"""

from __future__ import annotations

from functools import cache
from typing import Any, Literal, TypeVar, cast

import numpy as np
from pydantic import ConfigDict, TypeAdapter
from pydantic_core import from_json, to_json

from mcfusion_core.errors import FusionError
from mcfusion_core.runtime.requests import REQUESTS, Request
from mcfusion_core.text import quoted

R = TypeVar("R")


def encode_request(request: Request[Any, Any]) -> bytes:
    kind = type(request)
    return _encode(f"{kind.__name__} {kind.version}\n".encode(), request, kind)


def decode_request(message: bytes) -> Request[Any, Any]:
    start = message.index(b"\n") + 1
    name, version = message[:start].decode().split()
    kind = REQUESTS.get(name)
    if kind is None or str(kind.version) != version:
        raise FusionError(
            f"an owner does not know version {quoted(version)} of the request {quoted(name)}; "
            "install the same release of mcfusion on every node"
        )
    return cast(Request[Any, Any], _decode(message, start, kind))


def encode_reply(request: Request[Any, R], reply: R) -> bytes:
    return _encode(b"", reply, request.reply_type())


def decode_reply(request: Request[Any, R], message: bytes) -> R:
    return cast(R, _decode(message, 0, request.reply_type()))


def to_plain(value: object, kind: Any) -> Any:
    """As JSON has it, arrays and all."""
    text = _adapter(kind, "strings").dump_json((value,), warnings=False, fallback=np.generic.item)
    return from_json(text)[0]


def from_plain(content: Any, kind: Any) -> Any:
    return _adapter(kind, "strings").validate_json(to_json([content]))[0]


def _encode(heading: bytes, value: object, kind: Any) -> bytes:
    arrays: list[memoryview] = []
    # NumPy's scalars stand in for Python's. The receiver checks every type.
    text = _adapter(kind).dump_json(
        (value,), context=arrays, warnings=False, fallback=np.generic.item
    )
    return b"".join([heading, text, b"\n", *arrays])


def _decode(message: bytes, start: int, kind: Any) -> Any:
    end = message.index(b"\n", start)
    arrays = memoryview(message)[end + 1 :]
    (value,) = _adapter(kind).validate_json(message[start:end], context=arrays)
    return value


@cache
def _adapter(
    kind: Any, infinities: Literal["constants", "strings"] = "constants"
) -> TypeAdapter[Any]:
    """For a tuple of one, since only there do these settings reach into a dataclass."""
    settings = ConfigDict(ser_json_inf_nan=infinities, extra="forbid")
    return TypeAdapter(tuple[kind], config=settings)
