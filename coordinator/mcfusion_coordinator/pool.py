"""The actors of one driver: started on demand, lent to a job, and kept warm in between."""

from __future__ import annotations

import sys
import threading
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mcfusion_coordinator.actor import Coordinator
from mcfusion_coordinator.connection import Connection
from mcfusion_coordinator.placement import RayNode, Slot
from mcfusion_core.errors import FusionError
from mcfusion_workers.runtime.actor import Worker
from mcfusion_workers.runtime.handle import WorkerHandle
from mcfusion_workers.runtime.ray_executor import BATCHES_PER_CPU

# A pin says where, not how much: any number of shards and jobs can share a site's one unit.
_SLIVER = 0.001
_NOT_CUSTOM = {"CPU", "GPU", "memory", "object_store_memory"}
_COMMON_KINDS = {"density", "distribution"}


@dataclass(frozen=True)
class ActorSpec:
    """Actors with equal posts can stand in for each other."""

    role: type[Coordinator | Worker]
    node: str
    threads: int
    pins: frozenset[str] = frozenset()


@dataclass(frozen=True, eq=False)
class PooledActor:
    post: ActorSpec
    actor: Any


@dataclass(frozen=True)
class ActorGroup:
    hires: list[PooledActor]
    """The coordinator, and then a worker for each seat."""
    seats: Sequence[Slot]

    @property
    def coordinator(self) -> Any:
        return self.hires[0].actor

    @property
    def workers(self) -> list[WorkerHandle]:
        return [
            WorkerHandle(hire.actor, seat.node.id, seat.node.resources, seat.has_cpu)
            for hire, seat in zip(self.hires[1:], self.seats, strict=True)
        ]


def prepare(hires: Iterable[PooledActor], kinds: set[str]) -> list[Any]:
    paths = [str(Path(path).absolute()) for path in sys.path]
    return [hire.actor.prepare.remote(kinds, paths) for hire in hires]


def _posts(home: RayNode, seats: Sequence[Slot]) -> list[ActorSpec]:
    # A call that waits for other workers holds a thread, so too few would deadlock. Every batch in
    # flight may be several calls deep at one worker. Rounded, so that similar teams share actors.
    threads = 64 * (1 + 4 * BATCHES_PER_CPU * len(seats) // 64)
    workers = [ActorSpec(Worker, seat.node.id, threads, seat.pins) for seat in seats]
    return [ActorSpec(Coordinator, home.id, threads=4), *workers]


class Pool:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._classes: dict[type, Any] = {role: ray.remote(role) for role in (Coordinator, Worker)}
        self._idle: list[PooledActor] = []
        self._lent: set[PooledActor] = set()
        self._closed = False
        self._lock = threading.RLock()

    @property
    def is_open(self) -> bool:
        return not self._closed and self._connection.is_open

    def check_open(self) -> None:
        if not self.is_open:
            raise FusionError("the connection to Ray was closed; run the job again")

    def stock(self, home: RayNode, seats: Sequence[Slot], teams: int) -> None:
        """Start whichever actors are missing from so many teams."""
        with self._lock:
            self.check_open()
            missing = Counter(_posts(home, seats) * teams)
            missing.subtract(hire.post for hire in [*self._idle, *self._lent])
            hires = [self._start(post) for post in missing.elements()]
            prepare(hires, _COMMON_KINDS)
            self._idle += hires

    def lend(self, home: RayNode, seats: Sequence[Slot]) -> ActorGroup:
        """It does not wait for new actors, so they all start at the same time."""
        with self._lock:
            self.check_open()
            hires = [self._reuse(post) or self._start(post) for post in _posts(home, seats)]
            self._lent.update(hires)
        return ActorGroup(hires, seats)

    def take_back(self, team: ActorGroup) -> None:
        """A pinned worker is let go, since it holds a resource that others may want whole."""
        with self._lock:
            self.dismiss([hire for hire in team.hires if hire.post.pins])
            kept = [hire for hire in team.hires if hire in self._lent]
            self._lent.difference_update(kept)
            # First in line, since they have already imported what the last job needed.
            self._idle = kept + self._idle

    def dismiss(self, hires: Iterable[PooledActor]) -> None:
        with self._lock:
            for hire in hires:
                self._lent.discard(hire)
                if self.is_open:
                    ray.kill(hire.actor)

    def dismiss_idle(self, keep_nodes: Iterable[RayNode] = ()) -> None:
        with self._lock:
            nodes = {node.id for node in keep_nodes}
            self.dismiss([hire for hire in self._idle if hire.post.node not in nodes])
            self._idle = [hire for hire in self._idle if hire.post.node in nodes]

    def close(self) -> None:
        # An embedded cluster takes its actors with it.
        if not self._connection.embedded:
            with self._lock:
                self.dismiss([*self._idle, *self._lent])
        self._closed = True

    def _reuse(self, post: ActorSpec) -> PooledActor | None:
        hire = next((hire for hire in self._idle if hire.post == post), None)
        if hire is not None:
            self._idle.remove(hire)
        return hire

    def _start(self, post: ActorSpec) -> PooledActor:
        # Seats are already dealt by CPU. An actor that also reserved one would hold it while
        # idle, and would wait for ever once the cluster's other users or jobs had them all.
        options = self._classes[post.role].options(
            num_cpus=0,
            resources=dict.fromkeys(post.pins - _NOT_CUSTOM, _SLIVER),
            max_concurrency=post.threads,
            scheduling_strategy=NodeAffinitySchedulingStrategy(post.node, soft=False),
            enable_task_events=False,
        )
        return PooledActor(post, options.remote(self._connection.environment))
