"""Rounds of requests: counting them, and letting independent computations share them.

A round is one trip to the owners and back. Its time is mostly latency, so what matters is how many
there are.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple, ParamSpec, TypeVar

from mcfusion_core.runtime.requests import Question

R = TypeVar("R")
P = ParamSpec("P")


class Outcome(NamedTuple):
    """Of several questions or tasks: the results up to the first that failed, and its error."""

    results: list[Any]
    error: BaseException | None = None

    def unwrap(self) -> list[Any]:
        if self.error is not None:
            raise self.error
        return self.results


Round = Sequence[Sequence[Question]]
"""A list of questions from each caller. One caller's error does not stop the others."""
Deliver = Callable[[Round], list[Outcome]]


@dataclass
class _Tally:
    rounds: int = 0


_tally: ContextVar[_Tally | None] = ContextVar("tally", default=None)
_caller: ContextVar[_Caller | None] = ContextVar("caller", default=None)


def counted(function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> tuple[R, int]:
    """The result, and the rounds that it took. They are its own, and count for no caller."""
    tally, context = _Tally(), copy_context()
    context.run(_tally.set, tally)
    context.run(_caller.set, None)
    return context.run(function, *args, **kwargs), tally.rounds


def add_rounds(rounds: int) -> None:
    if tally := _tally.get():
        tally.rounds += rounds


def send(deliver: Deliver, questions: Round) -> list[Outcome]:
    """In a round of its own; or under `in_lockstep`, in the one that all its calls share."""
    if (caller := _caller.get()) and caller.deliver == deliver:
        return caller.wait_for_replies(questions)
    add_rounds(1)
    # What owners ask of each other is part of this round.
    return counted(deliver, questions)[0]


def in_lockstep(deliver: Deliver, calls: Sequence[Callable[[], R]]) -> list[R]:
    """Each call runs until it asks something, and then all their questions go in one round."""
    callers = [_Caller(deliver, call) for call in calls]
    try:
        waiting = [caller for caller in callers if caller.start()]
        while waiting:
            replies = send(deliver, [one for caller in waiting for one in caller.asked])
            for _, error in replies:
                if error and not isinstance(error, Exception):
                    raise error  # The job is over, and no call may go on waiting for another.
            outcomes = iter(replies)
            waiting = [x for x in waiting if x.resume([next(outcomes) for _ in x.asked])]
    finally:
        for caller in callers:
            caller.abandon()
    return [caller.outcome.unwrap()[0] for caller in callers]


class _Abandoned(BaseException):
    """Unwinds a call whose round will never come."""


class _Caller:
    """A call that can be paused. Its thread runs only while `in_lockstep` waits for it."""

    outcome: Outcome

    def __init__(self, deliver: Deliver, call: Callable[[], object]) -> None:
        self.deliver = deliver
        self.asked: Round = ()
        self._thread = threading.Thread(target=copy_context().run, args=(self._run, call))
        self._to_call: SimpleQueue[list[Outcome] | None] = SimpleQueue()
        self._from_call: SimpleQueue[Round] = SimpleQueue()

    def start(self) -> bool:
        """Whether it has asked something. If not, it has ended."""
        self._thread.start()
        return self._paused()

    def resume(self, outcomes: list[Outcome]) -> bool:
        self._to_call.put(outcomes)
        return self._paused()

    def abandon(self) -> None:
        self._to_call.put(None)

    def wait_for_replies(self, questions: Round) -> list[Outcome]:
        self._from_call.put(questions)
        if (outcomes := self._to_call.get()) is None:
            raise _Abandoned
        return outcomes

    def _paused(self) -> bool:
        self.asked = self._from_call.get()
        return bool(self.asked)

    def _run(self, call: Callable[[], object]) -> None:
        _caller.set(self)
        try:
            self.outcome = Outcome([call()])
        except BaseException as error:
            self.outcome = Outcome([], error)
        self._from_call.put(())
