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
from functools import partial
from typing import Any, Concatenate, Generic, NamedTuple, ParamSpec, TypeVar, cast

from mcfusion_core.runtime.events import Batch, Position

H = TypeVar("H")
R = TypeVar("R")
P = ParamSpec("P")
Resources = Mapping[str, float]


class Task(Generic[R]):
    """A call of `function(executor, *args)`, with the executor of the process that runs it.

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
        self.near = near
        self.function: Callable[..., R] = partial(function, **kwargs) if kwargs else function
        self.args: tuple[object, ...] = args


class Quota(NamedTuple):
    """How much work is left. It decides only how far ahead to work, and so changes no draw."""

    position: Position
    draws: int
    per_batch: float
    """The draws that a batch is expected to give."""


class Executor(ABC):
    held: dict[int, object]
    """What this process owns, by index: sub-posteriors, once loading ends. See `owned`."""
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

    def owned(self, index: int, interface: type[H]) -> H:
        """What this process holds at that index. Its class must inherit from `interface`."""
        held = self.held[index]
        if interface not in type(held).__mro__:
            raise TypeError(f"{type(held).__name__} is not {interface.__name__}")
        return cast(H, held)

    def ask(
        self,
        owners: Iterable[int],
        interface: type[H],
        function: Callable[Concatenate[H, P], R],
        /,
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> list[R]:
        """`function(held, *args)` at each of these owners, where `held` has the interface."""
        call: Callable[..., R] = partial(function, **kwargs) if kwargs else function
        return self.run([Task(index, _apply, index, interface, call, args) for index in owners])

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
                # Those beyond the window queue, and start even while the oldest is still running.
                while len(flying) < min(2 * self.window, max(1, (quota.draws - made) / each)):
                    flying.append(pool.submit(batch, next(numbers)))
                result = flying.popleft().result()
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


def _apply(
    executor: Executor,
    index: int,
    interface: type[object],
    function: Callable[..., R],
    args: tuple[object, ...],
) -> R:
    return function(executor.owned(index, interface), *args)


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
