"""The executor of a job with sites. It answers for them from the replies that they have sent."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.model.requests import Evaluate, Expand
from mcfusion_core.runtime.executor import Executor, R, Resources, Task
from mcfusion_core.runtime.requests import Question, Request, answer
from mcfusion_core.runtime.rounds import Outcome, Round
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.sites.exchange import OpenRound, Transcript
from mcfusion_workers.sites.messages import BadMessage, Item, ReplyMessage, RequestMessage
from mcfusion_workers.sites.study import Study

_Asked = Mapping[str, tuple[Item, Request[Any, Any]]]
"""One site's new questions, by their digests."""


class _Interruption(BaseException):
    """Ends the attempt with this error. No method or analysis may take it for its own failure."""

    def __init__(self, error: FusionError) -> None:
        self.error = error


class SiteRelay(Executor):
    """A question that was answered before takes no further round."""

    def __init__(self, others: Executor, transcript: Transcript) -> None:
        """`others` reaches the owners that are not sites."""
        super().__init__()
        self.nonce, self.cpus = transcript.nonce, others.cpus
        self.rounds = 0
        """Those in which any site was asked."""
        self._others, self._replies = others, transcript.replies
        self._studies: dict[str, Study] = {}
        self._sites: dict[int, str] = {}
        self._answers: dict[tuple[str, str], Any] = {}

    def enrol(self, site: str, study: Study) -> int:
        """Returns an index by which to ask it, until owners are placed."""
        self._studies[site] = study
        self.assign(index := -len(self._studies), site)
        return index

    def assign(self, owner: int, site: str) -> None:
        self._sites[owner] = site

    @contextmanager
    def attempt(self) -> Iterator[None]:
        try:
            yield
        except _Interruption as interruption:
            raise interruption.error from None
        except (LookupError, ValueError, TypeError, ArithmeticError) as error:
            # A reply can have the right types and yet, say, too few labels.
            raise FusionError(
                f"the replies of {listed(self._studies)} up to round {self.rounds} could not be "
                f"used ({shown(repr(error), 200)}); check that all run the same release, and "
                "otherwise please report it"
            ) from error

    def place(self, resources: Sequence[Resources]) -> None:
        self._others.place(resources)
        self._start_job(len(resources))

    def share(self, value: R) -> R:
        return value

    def _run(self, tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        """A task that may run anywhere runs here, since it may ask the sites."""
        placed = iter(self._others._run([task for task in tasks if task.near is not None]))
        self._check_wanted()
        return [task(self) if task.near is None else next(placed) for task in tasks]

    def _check_wanted(self) -> None:
        self._others._check_wanted()

    def _deliver(self, questions: Round) -> list[Outcome]:
        self._check_wanted()
        elsewhere = [[one for one in asked if one[0] not in self._sites] for asked in questions]
        outcomes = self._others._deliver(elsewhere)
        # A fault in the job's own data costs the sites no round.
        sound = (asked for asked, x in zip(questions, outcomes, strict=True) if not x.error)
        for_sites = [one for asked in sound for one in asked if self._is_for_site(one)]
        items = {id(request): request for _, request in for_sites}
        encoded = {key: Item.asking(request) for key, request in items.items()}
        failure = self._ask_sites(for_sites, encoded)
        return [
            self._merged(asked, outcome, encoded, failure)
            for asked, outcome in zip(questions, outcomes, strict=True)
        ]

    def _is_for_site(self, question: Question) -> bool:
        """No site gives its log likelihood. For analyses, what it has published stands in."""
        return question[0] in self._sites and not isinstance(question[1], Evaluate | Expand)

    def _merged(
        self,
        asked: Sequence[Question],
        elsewhere: Outcome,
        encoded: Mapping[int, Item],
        failure: BaseException | None,
    ) -> Outcome:
        if elsewhere.error:
            return Outcome([], elsewhere.error)
        others, replies = iter(elsewhere.results), []
        for owner, request in asked:
            if (site := self._sites.get(owner)) is None:
                replies.append(next(others))
            elif not self._is_for_site((owner, request)):
                if owner not in self.held:
                    return Outcome([], FusionError(f"{quoted(site)} withholds its log likelihood"))
                replies.append(answer(self.held[owner], request))
            elif (key := (site, encoded[id(request)].digest)) in self._answers:
                replies.append(self._answers[key])
            else:
                return Outcome([], failure)
        return Outcome(replies)

    def _ask_sites(
        self, questions: Sequence[Question], encoded: Mapping[int, Item]
    ) -> InvalidInput | None:
        """Takes a round, if any question is new. Returns the error of any refusals."""
        new: defaultdict[str, dict[str, tuple[Item, Request[Any, Any]]]] = defaultdict(dict)
        for owner, request in questions:
            site, item = self._sites[owner], encoded[id(request)]
            if (site, item.digest) not in self._answers:
                new[site][item.digest] = item, request
        self.rounds += bool(new)
        unanswered, refusals = [], defaultdict[str, list[str]](list)
        for site, asked in new.items():
            items = [item for item, _ in asked.values()]
            message = RequestMessage(
                site=site, round=self.rounds, study=self._studies[site], items=items
            )
            if (site, self.rounds) not in self._replies:
                unanswered.append(message)
            elif refusal := self._read_reply(message, asked).refusal:
                refusals[str(refusal)].append(site)
        refused = "; ".join(
            f"{listed(sites, len(sites))} refused, by the rule {why}"
            for why, sites in refusals.items()
        )
        if unanswered:
            raise _Interruption(self._open_round(unanswered, refused))
        return InvalidInput(refused, "sub_posteriors") if refused else None

    def _read_reply(self, message: RequestMessage, asked: _Asked) -> ReplyMessage:
        try:
            reply = ReplyMessage.read(self._replies[message.site, message.round])
            reply.check_answers(message)
            for item, (key, (_, request)) in zip(reply.items, asked.items(), strict=False):
                self._answers[message.site, key] = item.as_reply(type(request))
        except BadMessage as fault:
            raise _Interruption(
                InvalidInput(
                    f"the reply of {quoted(message.site)} in round {message.round} {fault}; remove "
                    "it, and have the site answer again"
                )
            ) from None
        return reply

    def _open_round(self, requests: Sequence[RequestMessage], refused: str) -> OpenRound:
        sites = [request.site for request in requests]
        error = OpenRound(
            f"round {self.rounds} is waiting for {listed(sites, len(sites))}"
            + (refused and f"; {refused}")
        )
        error.sites, error.round, error.requests = sites, self.rounds, requests
        return error
