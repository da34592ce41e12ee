"""`mcfusion site connect`: fetch the site's requests from a server, and send back the replies."""

from __future__ import annotations

import random
import shlex
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from time import monotonic, sleep
from typing import NoReturn

from mcfusion.site.desk import AwaitsApproval, Reply, Site
from mcfusion.site.inbox import Inbox, OpenRequest
from mcfusion.site.link import TOKEN_VARIABLE, Away, Link, TokenRefused
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.files import write_whole
from mcfusion_core.text import quoted, shown

# How long the server may hold a call: below the idle limit of most proxies, and briefly while a
# person's decision may come at any moment.
_LONG_WAIT_SECONDS, _SHORT_WAIT_SECONDS = 25, 2
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.5, 30
# Before a request that is still open is fetched again.
_RETRY_SECONDS = 30


class Agent:
    """It keeps nothing that matters in memory, so it can be killed at any moment."""

    def __init__(
        self,
        policy_file: Path,
        link: Link,
        say: Callable[[str], None],
        report: Callable[[Reply, int], None],
    ) -> None:
        """`say` and `report` reach the site's operator."""
        self._policy_file, self._site = policy_file, Site(policy_file)
        self._link, self._say, self._report = link, say, report
        self._inbox: Inbox | None = None
        self._connected = False
        self._unapproved: dict[OpenRequest, str] = {}
        """With the id of the study."""
        self._retry_at: dict[OpenRequest, float] = {}
        self._interrupted: list[OpenRequest] = []
        """They go last, in case the server fails only on them."""
        self._accounts_shown: set[str] = set()

    def run(self) -> NoReturn:
        """Raises on a refused token, or if the first contact shows a mistake in the set-up."""
        pause = _FIRST_PAUSE_SECONDS
        while True:
            began, before = monotonic(), self._inbox
            try:
                self.step()
            except FusionError as error:
                never_reached = self._inbox is None and not isinstance(error, Away)
                if never_reached or isinstance(error, TokenRefused):
                    raise
                if self._connected or pause == _FIRST_PAUSE_SECONDS:
                    self._say(f"Trying again until it works: {error}.")
                self._connected = False
                # At random, so that the sites of a restarted server do not all call at once.
                sleep(random.uniform(pause / 2, pause))
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            else:
                pause = _FIRST_PAUSE_SECONDS
                # Even a server that holds no call is not called without a rest.
                rest = 1 if self._inbox == before else 0.1
                sleep(max(0, began + rest - monotonic()))

    def step(self) -> None:
        """Wait for news, and answer what can be answered."""
        seen = self._inbox.version if self._inbox and self._connected else None
        wait = _SHORT_WAIT_SECONDS if self._unapproved else _LONG_WAIT_SECONDS
        inbox = self._link.inbox(seen, wait)
        if inbox.site != self._site.policy.site:
            raise InvalidInput(
                f"is the token of {quoted(inbox.site)}, and the policy is that of "
                f"{quoted(self._site.policy.site)}; use the site's own token",
                TOKEN_VARIABLE,
            )
        if not self._connected:
            self._say(f"Connected to {self._link.server} as {quoted(inbox.site)}.")
        self._inbox, self._connected = inbox, True
        for request in self._due(inbox):
            try:
                self._answer(request)
            except AwaitsApproval as waiting:
                self._unapproved[request] = waiting.study
                self._show(waiting)
                continue
            except (Away, TokenRefused):
                others = (x for x in self._interrupted if x != request and x in inbox.requests)
                self._interrupted = [*others, request]
                raise
            except Exception as error:
                reason = shown(error, 2000) or type(error).__name__
                self._say(f"Round {request.round} of job {request.job} is put off: {reason}.")
            self._retry_at[request] = monotonic() + _RETRY_SECONDS

    def _due(self, inbox: Inbox) -> list[OpenRequest]:
        requests, now = dict.fromkeys(inbox.requests), monotonic()
        undecided = {waiting.study for waiting in self._undecided()}
        self._unapproved = {
            request: study
            for request, study in self._unapproved.items()
            if request in requests and study in undecided
        }
        self._retry_at = {request: at for request, at in self._retry_at.items() if at > now}
        due = [x for x in requests if x not in self._unapproved and x not in self._retry_at]
        turns = {request: turn for turn, request in enumerate(self._interrupted)}
        return sorted(due, key=lambda request: turns.get(request, -1))

    def _undecided(self) -> list[AwaitsApproval]:
        """On a fault in the site's records there are none, and answering then reports it."""
        try:
            studies = self._site.undecided() if self._unapproved else []
        except FusionError:
            return []
        return studies if self._site.policy.approve == "ask" else []

    def _answer(self, request: OpenRequest) -> None:
        reply = self._site.answer(self._link.fetch(request), request.round)
        page = self._keep_page(request, reply)
        self._link.send(request, reply.content)
        self._report(reply, request.round)
        self._say(f"What was sent is shown in {page}")

    def _keep_page(self, request: OpenRequest, reply: Reply) -> Path:
        """It is named by its reply too, so that no server can have an earlier page replaced."""
        folder = self._policy_file.parent / f"{self._site.policy.site}.pages" / request.job
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{request.round:02}.{sha256(reply.content).hexdigest()[:16]}.reply.html"
        write_whole(path, reply.page.encode())
        return path

    def _show(self, waiting: AwaitsApproval) -> None:
        if waiting.study in self._accounts_shown:
            return
        self._accounts_shown.add(waiting.study)
        arguments = shlex.join([str(self._policy_file), waiting.study])
        self._say(
            f"\n{waiting.account}\n\nNothing is sent until you decide, with one of:\n"
            f"  mcfusion site approve {arguments}\n  mcfusion site decline {arguments}\n"
        )
