"""A bounded queue filled by its own thread, so that the consumer can wait with a timeout."""

from __future__ import annotations

import threading
from collections.abc import Callable

from mcfusion_coordinator.run.progress import Stage
from mcfusion_coordinator.run.request import Resumed
from mcfusion_core.runtime.events import Batch, Event

Message = Event | Stage | Resumed

CAPACITY = 16
"""The producer blocks when this many messages wait, or this many bytes of draws."""
CAPACITY_BYTES = 16 * 2**20


class Abandoned(BaseException):
    """Raised in the producer once the consumer has called `abandon`."""


class EventQueue:
    """Runs `produce(queue)` in a new thread. One consumer calls `take` until it gives None."""

    def __init__(self, produce: Callable[[EventQueue], None]) -> None:
        self._messages: list[Message] = []
        self._changed = threading.Condition()
        self._ended = self._abandoned = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(produce,), daemon=True)
        self._thread.start()

    def put(self, message: Message) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._has_room() or self._abandoned)
            self.check_wanted()
            self._messages.append(message)
            self._changed.notify_all()

    def check_wanted(self) -> None:
        if self._abandoned:
            raise Abandoned

    def take(self, seconds: float) -> list[Message] | None:
        """The waiting messages, or an empty list if none comes within `seconds`.

        After the last message it returns None, or raises the producer's error.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._messages or self._ended, seconds)
            if self._messages or not self._ended:
                messages, self._messages = self._messages, []
                self._changed.notify_all()
                return messages
        if self._failure is not None:
            raise self._failure
        return None

    def abandon(self, grace: float) -> bool:
        """Tell the producer to stop, and return whether it did within `grace` seconds."""
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()
        self._thread.join(grace)
        return not self._thread.is_alive()

    def _has_room(self) -> bool:
        held = sum(one.draws.nbytes for one in self._messages if isinstance(one, Batch))
        return len(self._messages) < CAPACITY and held < CAPACITY_BYTES

    def _run(self, produce: Callable[[EventQueue], None]) -> None:
        try:
            produce(self)
        except BaseException as error:
            self._failure = error
        with self._changed:
            self._ended = True
            self._changed.notify_all()
