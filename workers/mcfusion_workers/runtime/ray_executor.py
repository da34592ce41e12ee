"""The executor of Ray actors, as the coordinator or one of the workers sees it."""

from __future__ import annotations

import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayError

from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor, H, Quota, R, Resources, Task
from mcfusion_core.runtime.rounds import Outcome, Round
from mcfusion_workers.runtime.handle import Lost, WorkerHandle, satisfies
from mcfusion_workers.runtime.wire import (
    EncodedOutcome,
    EncodedRound,
    decode_outcome,
    decode_round,
    encode_outcome,
    encode_round,
    pack,
    portable,
    unpack,
)

BATCHES_PER_CPU = 2
"""While one batch computes, the other is on its way."""


class RayExecutor(Executor):
    def __init__(self, workers: Sequence[WorkerHandle], me: int | None = None) -> None:
        """`me` is this process's position among the workers, or None for the coordinator."""
        super().__init__()
        self.workers = workers
        self._me = me
        everyone = list(range(len(workers)))
        self._free = [index for index in everyone if workers[index].has_cpu] or everyone
        self.readers = self._free
        """The workers that may own what is not pinned: those that can see its files."""
        self.cpus = len(self._free)
        self.window = BATCHES_PER_CPU * self.cpus if me is None else 1
        self.abandoned = False
        self._owners: list[int] = []
        self._known: dict[str, Any] = {"executor": self}
        self._keys = {id(self): "executor"}
        self._busy: Counter[int] = Counter()
        self._lock = threading.Lock()
        self._turn = threading.Lock()
        self._leader: threading.Thread | None = None
        """The thread that holds the turn."""

    def place(self, resources: Sequence[Resources]) -> None:
        groups: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)
        for index, wanted in enumerate(resources):
            groups[tuple(self._eligible(wanted))].append(index)
        owners, load = [0] * len(resources), Counter[int]()
        for eligible, members in sorted(groups.items(), key=lambda group: len(group[0])):
            chosen = sorted(eligible, key=load.__getitem__)[: len(members)]
            # Neighbours share an owner, so that the lower levels of a tree stay in one process.
            for rank, index in enumerate(members):
                owners[index] = chosen[rank * len(chosen) // len(members)]
                load[owners[index]] += 1
        self._tell_all(Task(None, RayExecutor._adopt, owners, self.readers))

    def _run(self, tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        targets: list[int] = []
        try:
            with self._lock:
                for task in tasks:
                    targets.append(self._target(task.near))
                    self._busy[targets[-1]] += 1
            return self._run_at(targets, tasks)
        finally:
            with self._lock:
                self._busy.subtract(targets)

    def share(self, value: R) -> R:
        if id(value) not in self._keys:
            self._tell_all(Task(None, RayExecutor._keep, uuid.uuid4().hex, value))
        return value

    def pipeline(
        self, batch: Callable[[Executor, H, int], Batch], shared: H, quota: Quota, worker_led: bool
    ) -> Iterator[Batch]:
        if worker_led:
            batch = partial(RayExecutor._in_turn, batch=batch)
        return super().pipeline(batch, shared, quota, worker_led)

    def run_at(self, targets: Sequence[int], tasks: Sequence[Task[R]]) -> list[R]:
        """Each task at the worker of that number."""
        return [result for result, _ in self._run_at(targets, tasks)]

    def serve_tasks(self, payload: bytes) -> bytes:
        """The worker's end of `_run_at`."""
        try:
            results, error = self._attempt(unpack(payload, self._known))
            return pack(Outcome(results, error and portable(error)))
        except Exception as error:
            return pack(Outcome([], portable(error)))

    def serve_requests(self, message: EncodedRound) -> list[EncodedOutcome]:
        """The worker's end of `_deliver`. Nothing that arrives here is unpickled."""
        try:
            return [encode_outcome(asked, self._answer(asked)) for asked in decode_round(message)]
        except (Exception, Lost) as error:
            return [encode_outcome([], Outcome([], error))] * len(message.questions)

    def _run_at(self, targets: Sequence[int], tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        """One call to each worker. Of several errors, the earliest task's is raised."""
        shares = _by_worker(targets, tasks)
        calls = {
            at: self.workers[at].actor.run.remote(pack(share, self._keys))
            for at, share in shares.items()
            if at != self._me
        }
        outcomes = {at: self._attempt(share) for at, share in shares.items() if at == self._me}
        outcomes |= {at: unpack(reply) for at, reply in self._wait_for(calls).items()}
        return _in_order(targets, outcomes).unwrap()

    def _deliver(self, questions: Round) -> list[Outcome]:
        """One call to each worker, whose outcomes are then put back in the order asked."""
        targets = [[self._owners[owner] for owner, _ in asked] for asked in questions]
        split = [*map(_by_worker, targets, questions)]
        shares = {at: [one.get(at, []) for one in split] for at in sorted(set().union(*targets))}
        calls = {
            at: self.workers[at].actor.answer.remote(encode_round(share))
            for at, share in shares.items()
            if at != self._me
        }
        outcomes = {at: [*map(self._answer, shares[at])] for at in shares if at == self._me}
        for at, replies in self._wait_for(calls).items():
            outcomes[at] = [*map(decode_outcome, shares[at], replies)]
        return [
            _in_order(order, {at: outcomes[at][caller] for at in outcomes})
            for caller, order in enumerate(targets)
        ]

    def _wait_for(self, calls: Mapping[int, Any]) -> dict[int, Any]:
        if not calls:
            return {}
        self._end_turn()
        try:
            return dict(zip(calls, ray.get(list(calls.values())), strict=True))
        except RayError as error:
            raise Lost(str(error)) from None

    def _attempt(self, tasks: Sequence[Task[Any]]) -> Outcome:
        results = []
        try:
            for task in tasks:
                self._check_wanted()
                results.append(task(self))
        except (Exception, Lost) as error:
            return Outcome(results, error)
        return Outcome(results)

    def _check_wanted(self) -> None:
        if self.abandoned:
            raise Lost("the job was abandoned")

    def _in_turn(self, shared: H, number: int, batch: Callable[[Executor, H, int], Batch]) -> Batch:
        """A worker starts its next batch only when this one ends or waits for another worker.

        Side by side the two would end together, and leave it idle until more arrived.
        """
        self._turn.acquire()
        self._leader = threading.current_thread()
        try:
            self._check_wanted()
            return batch(self, shared, number)
        finally:
            self._end_turn()

    def _end_turn(self) -> None:
        if self._leader is threading.current_thread():
            self._leader = None
            self._turn.release()

    def _target(self, near: int | Resources | None) -> int:
        if isinstance(near, Mapping):
            eligible = self._eligible(near)
        elif near is not None:
            return self._owners[near]
        elif self._me is not None:
            return self._me
        else:
            eligible = self._free
        return min(eligible, key=lambda index: (index != self._me, self._busy[index]))

    def _eligible(self, wanted: Resources) -> list[int]:
        if not wanted:
            return self.readers
        return [i for i, worker in enumerate(self.workers) if satisfies(worker.resources, wanted)]

    def _tell_all(self, task: Task[None]) -> None:
        others = [index for index in range(len(self.workers)) if index != self._me]
        self.run_at(others, [task] * len(others))
        task(self)

    def _adopt(self, owners: list[int], readers: list[int]) -> None:
        self._start_job(len(owners))
        self._owners, self.readers = owners, readers

    def _keep(self, key: str, value: object) -> None:
        self._known[key] = value
        self._keys[id(value)] = key


def _by_worker(targets: Sequence[int], items: Sequence[H]) -> dict[int, list[H]]:
    shares: dict[int, list[H]] = {}
    for target, item in zip(targets, items, strict=True):
        shares.setdefault(target, []).append(item)
    return shares


def _in_order(targets: Sequence[int], outcomes: Mapping[int, Outcome]) -> Outcome:
    """Undoes `_by_worker`, as far as the first failure."""
    results: list[Any] = []
    taken = Counter[int]()
    for target in targets:
        done, error = outcomes[target]
        if taken[target] == len(done):
            return Outcome(results, error)
        results.append(done[taken[target]])
        taken[target] += 1
    return Outcome(results)
