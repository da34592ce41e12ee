"""The processes that own the C sub-posteriors, as every method sees them.

Methods are written once against `Executor`. `LocalExecutor` does their work in this process, and
`RayExecutor` on actors. Results come back in the order asked, and none depends on where it was
worked out, so both give the same draws.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar, cast, overload

from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.requests import Question, Request, RowOwner, answer
from mcfusion_core.runtime.rounds import Outcome, Round, add_rounds, counted, in_lockstep, send
from mcfusion_core.runtime.sampler import enough_for

H = TypeVar("H")
R = TypeVar("R")
S = TypeVar("S")
P = ParamSpec("P")

Resources = Mapping[str, float]

# The sizes of the first batches past a plan of so few, as shares of the usual one.
_FEW_BATCHES, _TOP_UPS = 4, (1 / 8, 1 / 4, 1 / 2)


class Task(Generic[R]):
    """A call of `function(executor, *args)`, with the executor of the process that runs it.

    It is for work that touches no rows. Like any other code, it reaches those only by requests.

    `near` is a sub-posterior's index, to run at its owner; or Ray resources, to run on a node that
    has them; or None, for any free CPU. A task may run further tasks: those with `near=None`, and
    those for sub-posteriors that its process owns, then stay in that process.
    """

    def __init__(
        self,
        near: int | Resources | None,
        function: Callable[Concatenate[Any, P], R],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> None:
        self.near, self.args, self.kwargs = near, args, kwargs
        self.function: Callable[..., R] = function

    def __call__(self, executor: Executor) -> tuple[R, int]:
        """Its result, and the rounds that it took."""
        return counted(self.function, executor, *self.args, **self.kwargs)


class Quota(NamedTuple):
    """How much work is left. Its `position` decides only how far ahead to work, and no draw."""

    position: Position
    draws: int
    per_batch: float
    """The draws that a batch is expected to give."""

    def share(self, number: int) -> float:
        """Of the usual size. A job that outlasts a few batches is most likely only just short."""
        planned = round(enough_for(self.draws) / self.per_batch)
        late = number - planned
        return _TOP_UPS[late] if planned <= _FEW_BATCHES and 0 <= late < len(_TOP_UPS) else 1.0


class Executor(ABC):
    size: int = 0
    """C, the number of sub-posteriors, once they are placed."""
    cpus: int = 1
    window: int = 1
    """How many batches to keep in flight."""

    def __init__(self) -> None:
        self.held: dict[int, object] = {}
        """By index, what this process owns that has no rows, and that tasks may use."""
        self._row_owners: dict[int, RowOwner] = {}

    @abstractmethod
    def place(self, resources: Sequence[Resources]) -> None:
        """Choose an owner for each sub-posterior, given what each is pinned to."""

    @abstractmethod
    def share(self, value: R) -> R:
        """Send a large constant to every process once, so that tasks carry it for nothing."""

    @abstractmethod
    def _run(self, tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        """Call each task in the process that it belongs in."""

    @abstractmethod
    def _deliver(self, questions: Round) -> list[Outcome]:
        """Take each question to `_answer` in its owner's process, in order."""

    def hold(self, index: int, value: object) -> None:
        """Become the owner at that index."""
        if isinstance(value, RowOwner):
            self._row_owners[index] = value
            value.connect(self.exchange, self._row_owners.values())
        else:
            self.held[index] = value

    def owned(self, index: int, interface: type[H]) -> H:
        """What this process holds at that index. Its class must inherit from `interface`."""
        if index in self._row_owners:
            raise TypeError("an owner of rows answers only requests")
        held = self.held[index]
        if interface not in type(held).__mro__:
            raise TypeError(f"{type(held).__name__} is not {interface.__name__}")
        return cast(H, held)

    def ask(self, owners: Iterable[int], request: Request[Any, R]) -> list[R]:
        """The reply of each of these owners, in one round."""
        return self.exchange([(owner, request) for owner in owners])

    def exchange(self, questions: Sequence[tuple[int, Request[Any, R]]]) -> list[R]:
        """The reply to each, in one round. Of several errors, the earliest is raised."""
        return send(self._deliver, [questions])[0].unwrap() if questions else []

    @overload
    def together(self, first: Callable[[], R], second: Callable[[], S], /) -> tuple[R, S]: ...

    @overload
    def together(self, *calls: Callable[[], R]) -> tuple[R, ...]: ...

    def together(self, *calls: Callable[[], Any]) -> tuple[Any, ...]:
        """The results of independent computations, whose requests share their rounds.

        They take turns in the order given, and an owner answers them in that order.
        """
        return tuple(in_lockstep(self._deliver, calls))

    def skip_round(self) -> None:
        """Under `together`, wait until the other computations have had their next replies."""
        send(self._deliver, [[]])

    def run(self, tasks: Sequence[Task[R]]) -> list[R]:
        """Run the tasks at the same time, and return their results in order."""
        done = self._run(tasks)
        add_rounds(max((rounds for _, rounds in done), default=0))
        return [result for result, _ in done]

    def in_order(self, batch: Callable[[int], Batch], quota: Quota) -> Iterator[Batch]:
        """`batch(number)` for each number in turn, with as many in flight as look needed.

        A batch's run time depends on its outcome, so taking them as they finish would bias draws.
        """
        numbers = itertools.count(quota.position.batches)
        if self.window == 1:
            yield from map(batch, numbers)
            return
        pool, flying = ThreadPoolExecutor(self.window), deque[Future[tuple[Batch, int]]]()
        done, made = quota.position.batches, quota.position.draws
        try:
            while True:
                each = (made + quota.per_batch) / (done + 1)
                # Those beyond the window queue, and start even while the oldest is still running.
                while len(flying) < min(2 * self.window, max(1, (quota.draws - made) / each)):
                    flying.append(pool.submit(counted, batch, next(numbers)))
                result, rounds = flying.popleft().result()
                add_rounds(rounds)
                done, made = done + 1, made + len(result.draws)
                yield result
        finally:
            pool.shutdown(cancel_futures=True)

    def pipeline(
        self, batch: Callable[[Executor, H, int], Batch], shared: H, quota: Quota, worker_led: bool
    ) -> Iterator[Batch]:
        """`batch(executor, shared, number)` in order, called here or else by a worker."""
        shared = self.share(shared)
        if worker_led:
            return self.in_order(lambda n: self.run([Task(None, batch, shared, n)])[0], quota)
        return self.in_order(lambda n: batch(self, shared, n), quota)

    def _answer(self, questions: Sequence[Question]) -> Outcome:
        """For owners in this process."""
        replies = []
        try:
            for index, request in questions:
                self._check_wanted()
                replies.append(answer(self._row_owners.get(index) or self.held[index], request))
        except Exception as error:
            return Outcome(replies, error)
        return Outcome(replies)

    def _check_wanted(self) -> None:  # noqa: B027
        """Raises a `BaseException` if the job has been given up."""

    def _start_job(self, size: int) -> None:
        self.held.clear()
        self._row_owners.clear()
        self.size = size


class LocalExecutor(Executor):
    """Every sub-posterior in this process."""

    def place(self, resources: Sequence[Resources]) -> None:
        self._start_job(len(resources))

    def share(self, value: R) -> R:
        return value

    def _run(self, tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        done = []
        for task in tasks:
            self._check_wanted()
            done.append(task(self))
        return done

    def _deliver(self, questions: Round) -> list[Outcome]:
        return [*map(self._answer, questions)]
