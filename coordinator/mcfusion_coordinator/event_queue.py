"""Messages from a thread of their own, so that whoever waits for them can also watch the clock."""

from __future__ import annotations

import threading
from collections.abc import Callable

from mcfusion_coordinator.progress import Stage
from mcfusion_core.runtime.events import Event

Message = Event | Stage

CAPACITY = 16
"""With so many messages untaken, the producer waits."""


class Abandoned(BaseException):
    """Unwinds a producer that nobody listens to any more."""


class EventQueue:
    def __init__(self, produce: Callable[[EventQueue], None]) -> None:
        self._messages: list[Message] = []
        self._changed = threading.Condition()
        self._ended = self._abandoned = False
        self._failure: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(produce,), daemon=True)
        self._thread.start()

    def put(self, message: Message) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._messages) < CAPACITY or self._abandoned)
            self.check_wanted()
            self._messages.append(message)
            self._changed.notify_all()

    def check_wanted(self) -> None:
        if self._abandoned:
            raise Abandoned

    def take(self, seconds: float) -> list[Message] | None:
        """All that is waiting, which may be nothing. At the end None, or the producer's error."""
        with self._changed:
            self._changed.wait_for(lambda: self._messages or self._ended, seconds)
            if self._messages or not self._ended:
                messages, self._messages = self._messages, []
                self._changed.notify_all()
                return messages
        if self._failure is not None:
            raise self._failure
        return None

    def abandon(self, grace: float) -> None:
        """Tell the producer to stop, and give it so many seconds to tidy up."""
        with self._changed:
            self._abandoned = True
            self._changed.notify_all()
        self._thread.join(grace)

    def _run(self, produce: Callable[[EventQueue], None]) -> None:
        try:
            produce(self)
        except BaseException as error:
            self._failure = error
        with self._changed:
            self._ended = True
            self._changed.notify_all()
