"""The open rounds of the jobs that wait: which requests a site may fetch, and taking its replies.

A round opens only when its job is recorded as waiting. So no new reply can arrive during a run,
which might miss it.
"""

from __future__ import annotations

import logging
import threading
from hashlib import sha256

from mcfusion.schemas import SiteRefusal
from mcfusion.service import monitoring
from mcfusion.service.faults import Refusal
from mcfusion.service.queue.runner import Runner
from mcfusion.service.store import Store
from mcfusion.site.inbox import MAX_OPEN_REQUESTS, Inbox, OpenRequest
from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted, shown
from mcfusion_workers.sites.exchange import Exchange, Mailbox
from mcfusion_workers.sites.messages import BadMessage, ReplyMessage, RequestMessage

log = logging.getLogger(__name__)


class Rounds:
    def __init__(self, store: Store, runner: Runner) -> None:
        self._store, self._runner = store, runner
        self._storing = threading.Lock()

    def inbox(self, site: str) -> Inbox:
        found = self._store.rounds_open_to(site)[:MAX_OPEN_REQUESTS]
        return Inbox(
            site=site,
            requests=[OpenRequest(job=job_id, round=round) for job_id, round in found],
            version=sha256(repr(found).encode()).hexdigest()[:16],
        )

    def request(self, site: str, job_id: str, round: int) -> bytes:
        """One that is open, or that the site has answered."""
        box = self._mailbox(site, job_id)
        try:
            is_open = (job_id, round) in self._store.rounds_open_to(site)
            if is_open or box.path(round, "reply.json").exists():
                return box.read(round, "request.json")
        except FileNotFoundError:
            pass
        raise _no_request()

    def take_reply(self, site: str, job_id: str, round: int, raw: bytes) -> None:
        reply = _checked(raw, RequestMessage.read(self.request(site, job_id, round)))
        box, kept = self._mailbox(site, job_id), reply
        # A job that is deleted meanwhile must not get its folder back.
        with self._storing, self._runner.purging, monitoring.logging_job(job_id):
            is_open = (job_id, round) in self._store.rounds_open_to(site)
            if box.path(round, "reply.json").exists():
                kept = ReplyMessage.read(box.read(round, "reply.json"))
            elif is_open:
                box.write(round, "reply.json", raw)
            else:
                raise _no_request()
            # Also after a repeat, since the server may have died just after it wrote the file.
            if is_open:
                self._store.note_reply(job_id, site, _refusal_in(kept))
                outcome = "refused" if kept.refusal else "answered"
                log.info("%s %s round %d", quoted(site), outcome, round)
        self._runner.wake()
        if kept.digest != reply.digest:
            raise Refusal("conflict", "this request has had another reply, and that one stands")

    def _mailbox(self, site: str, job_id: str) -> Mailbox:
        return Exchange(self._store.exchange_of(job_id)).mailbox(site)


def _no_request() -> Refusal:
    return Refusal("not_found", "this site has no such request; its job may have ended")


def _checked(raw: bytes, request: RequestMessage) -> ReplyMessage:
    try:
        reply = ReplyMessage.read(raw)
        reply.check_answers(request)
    except BadMessage as fault:
        raise InvalidInput(f"the reply {fault}; answer the request again") from None
    return reply


def _refusal_in(reply: ReplyMessage) -> SiteRefusal | None:
    if (refusal := reply.refusal) is None:
        return None
    return SiteRefusal(site=reply.site, rule=shown(refusal.rule), reason=shown(refusal.reason, 400))
