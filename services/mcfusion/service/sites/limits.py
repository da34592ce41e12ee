"""How often each site may call, and how many replies it may be sending at once."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from anyio import move_on_after

from mcfusion.service.faults import RETRY_AFTER, Refusal

# A reply is held in memory while it arrives.
_MOST_REPLIES_AT_ONCE = 4
# So that a connection which has died unnoticed gives up its place.
_REPLY_SECONDS = 900


class SiteLimits:
    """Only the event loop calls it."""

    def __init__(self, calls_per_minute: int) -> None:
        self._calls_per_minute = calls_per_minute
        self._minutes: dict[str, tuple[float, int]] = {}
        """By site: when its current minute ends, and its calls in that minute."""
        self._sending = Counter[str]()

    def count_call(self, site: str) -> None:
        now = time.monotonic()
        end, calls = self._minutes.get(site, (now, 0))
        if now >= end:
            end, calls = now + 60, 0
        if calls >= self._calls_per_minute:
            message = f"a site may make {self._calls_per_minute:,} calls a minute; slow down"
            wait = {"Retry-After": str(math.ceil(end - now))}
            raise Refusal("rate_limited", message, headers=wait)
        self._minutes[site] = end, calls + 1

    @contextmanager
    def sending(self, site: str) -> Iterator[None]:
        if self._sending[site] >= _MOST_REPLIES_AT_ONCE:
            message = "this site is sending several replies at once; send them in turn"
            raise Refusal("rate_limited", message, headers=RETRY_AFTER)
        self._sending[site] += 1
        try:
            with move_on_after(_REPLY_SECONDS) as deadline:
                yield
        finally:
            self._sending[site] -= 1
        if deadline.cancelled_caught:
            raise Refusal("bad_request", "the reply took too long to arrive; send it again")
