"""Requests: the only way in which anything reaches an owner's rows.

A request and its reply are plain data. The code that answers it is the owner's own, so an owner
runs nothing that it is sent.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar, get_type_hints

H = TypeVar("H")
R = TypeVar("R")

REQUESTS: dict[str, type[Request[Any, Any]]] = {}
"""Every kind of request that has been imported, by name."""


class Request(ABC, Generic[H, R]):
    """A frozen dataclass of plain data, whose docstring says what its reply reveals.

    The annotations of `answer` are part of the protocol. They name the capability that the owner
    needs, and the type of the reply.
    """

    version: ClassVar[int] = 1
    """Raise it when the request or its reply changes in form or in meaning."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "answer" in vars(cls):
            known = REQUESTS.setdefault(cls.__name__, cls)
            assert known.__module__ == cls.__module__, f"two requests are called {cls.__name__}"

    @abstractmethod
    def answer(self, owner: H) -> R:
        """Runs at the owner."""

    @classmethod
    def reply_type(cls) -> Any:
        return _annotations(cls)["return"]


Question = tuple[int, Request[Any, Any]]
"""A request, with the index of the owner that is to answer it."""


class RowOwner:
    """Holds rows of data. No task can get hold of it: it only answers requests."""

    likelihood: object | None = None
    """Once it is built, it answers the requests about the log density."""

    def connect(
        self, ask: Callable[[Sequence[Question]], list[Any]], neighbours: Collection[RowOwner]
    ) -> None:
        """Gives it a way to ask other owners, and the owners that share its process."""


def answer(held: object, request: Request[Any, R]) -> R:
    """The one handler, in this process and on Ray alike."""
    capability = _annotations(type(request))["owner"]
    for part in (held, held.likelihood) if isinstance(held, RowOwner) else (held,):
        if capability in type(part).__mro__:
            return request.answer(part)
    raise TypeError(f"{type(held).__name__} cannot answer {type(request).__name__}")


@cache
def _annotations(kind: type[Request[Any, Any]]) -> dict[str, Any]:
    return get_type_hints(kind.answer, include_extras=True)
