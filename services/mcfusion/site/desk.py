"""From a request's bytes to its reply's: approval, the rules, the site's copies and its log."""

from __future__ import annotations

import getpass
import hashlib
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock
from threadpoolctl import threadpool_limits

from mcfusion.site import page
from mcfusion.site.account import account
from mcfusion.site.log import Entry, Event, Log, Tampered
from mcfusion.site.policy import Policy, read_policy
from mcfusion.site.requests import KINDS, RELEASES
from mcfusion.site.rules import Refused
from mcfusion.site.session import Session
from mcfusion.site.terms import Terms
from mcfusion_core.errors import BoundViolated, FusionError, InvalidInput, Unsuitable
from mcfusion_core.files import write_whole
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import named_tables
from mcfusion_workers.io.tables import Source
from mcfusion_workers.sites.exchange import Mailbox, Part
from mcfusion_workers.sites.messages import BadMessage, Refusal, ReplyMessage, RequestMessage
from mcfusion_workers.sites.study import Study

_COPIES: dict[Event, Part] = {"request": "request.json", "reply": "reply.json"}


class AwaitsApproval(Exception):
    def __init__(self, terms: Terms) -> None:
        self.study, self.account = terms.study.id, account(terms)


@dataclass(frozen=True)
class Reply:
    content: bytes
    page: str
    refusal: Refusal | None
    for_operator: Sequence[str] = ()
    """Whole errors, warnings and notes, which may quote a cell and must not be sent."""


class Site:
    """The policy and the log are read afresh for each request, so that a change holds at once."""

    policy: Policy
    _log: Log

    def __init__(self, policy_file: Path) -> None:
        self._policy_file, self.policy = policy_file, read_policy(policy_file)
        self._latest: tuple[tuple[object, ...], Session] | None = None
        """The session of the last reply, and what must be the same for it to go on."""

    def answer(self, raw: bytes, round: int) -> Reply:
        """Raises `AwaitsApproval`, or a `FusionError` that only the operator can put right."""
        with self._records(), threadpool_limits(1):
            try:
                request = RequestMessage.read(raw)
            except BadMessage as fault:
                return self._refuse(Refused("message", f"the request {fault}"), round)
            if request.site != self.policy.site:
                raise InvalidInput(
                    f"the request is for {quoted(request.site)}, and this policy is that of "
                    f"{quoted(self.policy.site)}; check the folder and the policy"
                )
            try:
                if request.round != round:
                    raise Refused("message", f"the request is of round {request.round}")
                return self._answer(request, raw)
            except Refused as refused:
                return self._refuse(refused, round, request)

    def decide(self, study: str, approved: bool) -> None:
        """`study` is an id, or enough of its start. The latest decision holds."""
        with self._records():
            known = [entry.study for entry in self._log.entries if entry.event == "study"]
            if len(found := [one for one in known if one.startswith(study)]) != 1:
                raise InvalidInput(
                    f"{quoted(study)} is not the id of one study; the site has seen "
                    f"{listed(known) or 'none'}"
                )
            self._log.add("approved" if approved else "declined", found[0], summary=_operator())

    def undecided(self) -> list[AwaitsApproval]:
        with self._records():
            known = (entry.study for entry in self._log.entries if entry.event == "study")
            studies = [self._study(one) for one in known if self._decision(one) is None]
            return [AwaitsApproval(Terms(study, self.policy)) for study in studies]

    def history(self) -> list[Entry]:
        """The log, once it and the site's copies have been checked."""
        with self._records():
            for entry in self._log.entries:
                if entry.event == "study":
                    self._study(entry.study)
                elif entry.file:
                    self._copy(entry)
            return self._log.entries

    @contextmanager
    def _records(self) -> Iterator[None]:
        self.policy = read_policy(self._policy_file)
        stem = self._policy_file.parent / self.policy.site
        try:
            with FileLock(f"{stem}.lock"):
                self._log = Log(stem)
                yield
        except OSError as error:
            name = Path(error.filename or stem).name
            raise FusionError(f"the site cannot use {shown(name)} ({error.strerror})") from None

    def _answer(self, request: RequestMessage, raw: bytes) -> Reply:
        terms, study = Terms(request.study, self.policy), request.study
        if not self._entries(study.id, "study"):
            self._mailbox(study.id).folder.mkdir(parents=True, exist_ok=True)
            write_whole(
                self._mailbox(study.id).folder / "study.json", study.model_dump_json().encode()
            )
            self._log.add("study", study.id, summary=shown(study.title, 200))
        if (decision := self._decision(study.id)) is None:
            if self.policy.approve == "ask":
                raise AwaitsApproval(terms)
        elif not decision:
            raise Refused("approve", "its operator has declined the study")
        self._take_in(request, raw)
        if earlier := self._entries(study.id, "reply", request.round):
            content = self._copy(earlier[0])
            return Reply(content, page.render(ReplyMessage.read(content), terms), None)
        terms.check()
        source, contents = self._table(terms)
        with _guarded():
            session = self._session(terms, source, contents)
            items = [session.answer(question) for question in request.items]
        reply = ReplyMessage(
            site=request.site, round=request.round, request=request.digest, items=items
        )
        if len(content := reply.to_bytes()) > reply.max_bytes:
            limit = f"{reply.max_bytes // 2**20} MiB"
            raise Refused("message", f"its reply would be over {limit}; fit a smaller model")
        titles = dict.fromkeys(RELEASES[KINDS[item.request]].title for item in items)
        self._keep("reply", request, content, "; ".join(titles))
        self._latest = self._state(terms, contents), session
        notes, session.shard.for_operator = session.shard.for_operator, []
        self._keep_notes(study.id, request.round, notes)
        return Reply(content, page.render(reply, terms), None, notes)

    def _take_in(self, request: RequestMessage, raw: bytes) -> None:
        """A round has one request, even if that is refused: a refusal tells something too."""
        study = request.study
        if request.round > study.rounds:
            raise Refused("budget", f"the study was approved for {study.rounds} rounds")
        if not (earlier := self._entries(study.id, "request", request.round)):
            self._keep("request", request, raw, listed({x.request: None for x in request.items}))
        elif RequestMessage.read(self._copy(earlier[0])).digest != request.digest:
            raise Refused("study", f"it has had another request in round {request.round}")

    def _session(self, terms: Terms, source: Source, contents: str) -> Session:
        latest, self._latest = self._latest, None
        if latest and latest[0] == self._state(terms, contents):
            return latest[1]
        session, study = Session(terms, source, self._log.secret), terms.study.id
        for entry in self._entries(study, "reply"):
            (asked,) = self._entries(study, "request", entry.round)
            questions = RequestMessage.read(self._copy(asked)).items
            session.recall(questions, ReplyMessage.read(self._copy(entry)).items)
        return session

    def _state(self, terms: Terms, contents: str) -> tuple[object, ...]:
        return terms, contents, len(self._entries(terms.study.id, "reply"))

    def _table(self, terms: Terms) -> tuple[Source, str]:
        """With a digest of its files, which may not change once anything has been sent."""
        name, access = str(terms.entry.table), Access(self._policy_file.parent)
        offered, field = self.policy.tables[name], f"tables.{name}"
        tables, hashed = named_tables(access.find([offered.path], field)), hashlib.sha256()
        if len(tables) != 1:
            raise InvalidInput("names several files; name one, or their folder", field)
        for file in access.resolve([offered.path], field):
            with file.open() as stream:
                hashed.update(hashlib.file_digest(stream, "sha256").digest())  # type: ignore[call-overload]
        contents = f"{hashed.hexdigest()} {offered.sheet} {offered.decimal}"
        path = self._mailbox(terms.study.id).folder / "table.sha256"
        if not self._entries(terms.study.id, "reply"):
            write_whole(path, contents.encode())
        elif path.read_bytes() != contents.encode():
            raise Refused("table", "its table has changed since the study began")
        ((label, reference),) = tables
        source = Source(
            reference, field, label, offered.decimal, offered.sheet, terms.entry.missing
        )
        return source, contents

    def _refuse(self, refused: Refused, round: int, request: RequestMessage | None = None) -> Reply:
        refusal, cause = refused.refusal, refused.__cause__
        digest, terms = (
            (request.digest, Terms(request.study, self.policy)) if request else (None, None)
        )
        reply = ReplyMessage(site=self.policy.site, round=round, request=digest, refusal=refusal)
        self._log.add("refusal", request.study.id if request else "", round, str(refusal))
        whole = [] if cause is None else [_whole_error(cause)]
        self._keep_notes(request.study.id if request else "", round, whole)
        return Reply(reply.to_bytes(), page.render(reply, terms), refusal, whole)

    def _keep_notes(self, study: str, round: int, notes: Sequence[str]) -> None:
        """The analyst may ask about them days later. They may quote cells, so are not logged."""
        if notes:
            path = self._policy_file.parent / f"{self.policy.site}.notes"
            with path.open("a", encoding="utf-8", errors="backslashreplace") as file:
                file.writelines(f"Study {study}, round {round}: {note}\n" for note in notes)

    def _decision(self, study: str) -> bool | None:
        """A study that was let in under `approve: all` is asked about if that changes."""
        events = [entry.event for entry in self._log.entries if entry.study == study]
        decisions = [event == "approved" for event in events if event in ("approved", "declined")]
        return decisions[-1] if decisions else None

    def _entries(self, study: str, event: Event, round: int | None = None) -> list[Entry]:
        entries = (x for x in self._log.entries if (x.study, x.event) == (study, event))
        return [entry for entry in entries if round in (None, entry.round)]

    def _mailbox(self, study: str) -> Mailbox:
        return Mailbox(self._policy_file.parent / f"{self.policy.site}.studies" / study)

    def _study(self, study: str) -> Study:
        try:
            found = Study.model_validate_json(
                (self._mailbox(study).folder / "study.json").read_bytes()
            )
        except (OSError, ValueError):
            found = None
        if found is None or found.id != study:
            raise Tampered(f"the copy of study {study} is not the one that was logged")
        return found

    def _keep(self, event: Event, request: RequestMessage, content: bytes, summary: str) -> None:
        self._mailbox(request.study.id).write(request.round, _COPIES[event], content)
        digest = hashlib.sha256(content).hexdigest()
        self._log.add(event, request.study.id, request.round, summary, digest)

    def _copy(self, entry: Entry) -> bytes:
        path = self._mailbox(entry.study).path(entry.round or 0, _COPIES[entry.event])
        content = path.read_bytes() if path.exists() else b""
        if hashlib.sha256(content).hexdigest() != entry.file:
            raise Tampered(f"{path.name} of study {entry.study} is not the one that was logged")
        return content


@contextmanager
def _guarded() -> Iterator[None]:
    """An error may quote a cell, a line or a path, so the analyst is told only its kind."""
    try:
        yield
    except (Refused, Tampered):
        raise
    except BadMessage as error:
        raise Refused("message", f"the request {error}") from None
    except BoundViolated as error:
        reason = (
            "its log likelihood was above its bound, so no draw would be exact; please report it"
        )
        raise Refused("bound", reason) from error
    except Unsuitable as error:
        raise Refused(
            "bound", "its likelihood cannot be computed exactly at those points"
        ) from error
    except InvalidInput as error:
        reason = "its table does not suit the model; its operator has the details"
        raise Refused("table", reason) from error
    except Exception as error:
        reason = "it could not answer the request; its operator has the details"
        raise Refused("message", reason) from error


def _whole_error(error: BaseException) -> str:
    return (
        str(error) if isinstance(error, FusionError) else "".join(traceback.format_exception(error))
    )


def _operator() -> str:
    try:
        return f"by {getpass.getuser()}"
    except (KeyError, OSError):  # A container's user may have no name.
        return ""
