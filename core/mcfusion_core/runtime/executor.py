"""The processes that own the C sub-posteriors, as every method sees them.

Methods are written once against `Executor`. `LocalExecutor` runs their tasks in this process, and
`RayExecutor` runs them on actors. Results come back in the order asked, and no task's result
depends on where it ran, so both give the same draws.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from mcfusion_core.runtime.events import Batch, Position

R = TypeVar("R")
Resources = Mapping[str, float]


@dataclass(frozen=True)
class Task(Generic[R]):
    """A call of `function(executor, *args)`, with the executor of the process that runs it.

    `near` is a sub-posterior's index, to run at its owner; or Ray resources, to run on a node that
    has them; or None, for any free CPU. A task may run further tasks: those with `near=None`, and
    those for sub-posteriors that its process owns, then stay in that process.
    """

    function: Callable[..., R]
    args: tuple[Any, ...] = ()
    near: int | Resources | None = None


class Quota(NamedTuple):
    """How much work is left. It decides only how far ahead to work, and so changes no draw."""

    position: Position
    draws: int
    per_batch: float
    """The draws that a batch is expected to give."""


class Executor(ABC):
    held: dict[int, Any]
    """The sub-posteriors that this process owns, by index."""
    size: int = 0
    """C, the number of sub-posteriors, once they are placed."""
    cpus: int = 1
    window: int = 1
    """How many batches to keep in flight."""

    @abstractmethod
    def place(self, resources: Sequence[Resources]) -> None:
        """Choose an owner for each sub-posterior, given what each is pinned to."""

    @abstractmethod
    def run(self, tasks: Sequence[Task[R]]) -> list[R]:
        """Run the tasks at the same time, and return their results in order."""

    @abstractmethod
    def share(self, value: R) -> R:
        """Send a large constant to every process once, so that tasks carry it for nothing."""

    def ask(self, owners: Iterable[int], function: Callable[..., R], *args: Any) -> list[R]:
        """`function(sub_posterior, *args)` at each of these owners."""
        return self.run([Task(_apply, (index, function, *args), index) for index in owners])

    def in_order(self, batch: Callable[[int], Batch], quota: Quota) -> Iterator[Batch]:
        """`batch(number)` for each number in turn, with as many in flight as look needed.

        A batch's run time depends on its outcome, so taking them as they finish would bias draws.
        """
        numbers = itertools.count(quota.position.batches)
        if self.window == 1:
            yield from map(batch, numbers)
            return
        pool, flying = ThreadPoolExecutor(self.window), deque[Future[Batch]]()
        done, made = quota.position.batches, quota.position.draws
        try:
            while True:
                each = (made + quota.per_batch) / (done + 1)
                while len(flying) < min(self.window, max(1, (quota.draws - made) / each)):
                    flying.append(pool.submit(batch, next(numbers)))
                result = flying.popleft().result()
                done, made = done + 1, made + len(result.draws)
                yield result
        finally:
            pool.shutdown(cancel_futures=True)

    def pipeline(
        self, batch: Callable[..., Batch], plan: Any, quota: Quota, lanes: bool
    ) -> Iterator[Batch]:
        """`batch(executor, plan, number)` in order. In lanes, each batch is led by a worker."""
        plan = self.share(plan)
        if lanes:
            return self.in_order(lambda number: self.run([Task(batch, (plan, number))])[0], quota)
        return self.in_order(lambda number: batch(self, plan, number), quota)


def _apply(executor: Executor, index: int, function: Callable[..., R], *args: Any) -> R:
    return function(executor.held[index], *args)


class LocalExecutor(Executor):
    """Every sub-posterior in this process."""

    def __init__(self) -> None:
        self.held = {}

    def place(self, resources: Sequence[Resources]) -> None:
        self.held.clear()
        self.size = len(resources)

    def run(self, tasks: Sequence[Task[R]]) -> list[R]:
        return [task.function(self, *task.args) for task in tasks]

    def share(self, value: R) -> R:
        return value
