"""What crosses between processes, as bytes: requests as plain data, and tasks as pickles.

Ray's own serialiser hands over read-only arrays, which compiled kernels refuse, and wraps errors in
its own types. It also cannot leave out an object that the other side already has.
"""

from __future__ import annotations

import io
import pickle
import traceback
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle

from mcfusion_core.errors import FusionError
from mcfusion_core.runtime.encoding import (
    decode_reply,
    decode_request,
    encode_reply,
    encode_request,
)
from mcfusion_core.runtime.requests import Question
from mcfusion_core.runtime.rounds import Outcome, Round
from mcfusion_core.text import shown

# Under protocol 5 an array that was read-only would arrive read-only.
_PROTOCOL = 4


class EncodedRound(NamedTuple):
    requests: list[bytes]
    """Each once, however many owners it is for."""
    questions: list[list[tuple[int, int]]]
    """From each caller: an owner, and the position of its request."""


class EncodedOutcome(NamedTuple):
    replies: list[bytes]
    error: bytes | None


def encode_round(questions: Round) -> EncodedRound:
    requests = {id(request): request for asked in questions for _, request in asked}
    positions = {key: position for position, key in enumerate(requests)}
    return EncodedRound(
        [*map(encode_request, requests.values())],
        [[(owner, positions[id(request)]) for owner, request in asked] for asked in questions],
    )


def decode_round(message: EncodedRound) -> Round:
    requests = [*map(decode_request, message.requests)]
    return [[(owner, requests[k]) for owner, k in asked] for asked in message.questions]


def encode_outcome(asked: Sequence[Question], outcome: Outcome) -> EncodedOutcome:
    replies = map(encode_reply, (request for _, request in asked), outcome.results)
    return EncodedOutcome([*replies], pack(portable(outcome.error)) if outcome.error else None)


def decode_outcome(asked: Sequence[Question], message: EncodedOutcome) -> Outcome:
    replies = map(decode_reply, (request for _, request in asked), message.replies)
    return Outcome([*replies], unpack(message.error) if message.error else None)


def pack(value: object, keys: Mapping[int, str] | None = None) -> bytes:
    """An object whose `id` is in `keys` travels as its key alone."""
    buffer = io.BytesIO()
    pickler = cloudpickle.Pickler(buffer, _PROTOCOL) if keys is None else _Packer(buffer, keys)
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError) as error:
        raise FusionError(
            f"an object of the job cannot be sent to another process ({shown(error, 200)}); "
            "build it in a `factory`, or run the job in-process"
        ) from error
    return buffer.getvalue()


def unpack(payload: bytes, known: Mapping[str, Any] | None = None) -> Any:
    try:
        return _Unpacker(payload, known or {}).load()
    except (ImportError, AttributeError) as error:
        raise FusionError(
            f"an object of the job cannot be rebuilt on the cluster ({shown(error, 200)}); "
            "install its module on every node, or run the job in-process"
        ) from error


def portable(error: BaseException) -> BaseException:
    """The error itself if it survives the trip, with its traceback as a note unless it is ours."""
    if isinstance(error, FusionError):
        return error
    trace = "".join(traceback.format_exception(error))
    try:
        unpack(pack(error))
    except Exception:
        error = RuntimeError(f"{type(error).__name__}: {error}")
    error.add_note(f"In another process:\n{trace}")
    return error


class _Packer(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, buffer: io.BytesIO, keys: Mapping[int, str]) -> None:
        super().__init__(buffer, _PROTOCOL)
        self._keys = keys

    def persistent_id(self, value: object) -> str | None:
        return self._keys.get(id(value))


class _Unpacker(pickle.Unpickler):
    def __init__(self, payload: bytes, known: Mapping[str, Any]) -> None:
        super().__init__(io.BytesIO(payload))
        self._known = known

    def persistent_load(self, key: str) -> Any:
        return self._known[key]
