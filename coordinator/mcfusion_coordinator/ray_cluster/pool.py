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
from ray.exceptions import GetTimeoutError, RayError
from ray.util.scheduling_strategies import (
    NodeAffinitySchedulingStrategy,
    PlacementGroupSchedulingStrategy,
)

from mcfusion_coordinator.ray_cluster.actor import Coordinator
from mcfusion_coordinator.ray_cluster.connection import Connection
from mcfusion_coordinator.ray_cluster.placement import RayNode, Slot
from mcfusion_core.errors import FusionError
from mcfusion_workers.runtime.actor import Worker
from mcfusion_workers.runtime.handle import WorkerHandle
from mcfusion_workers.runtime.ray_executor import BATCHES_PER_CPU

# How much of a custom resource a pinned worker reserves. It is tiny because a pin only chooses the
# node: any number of shards and jobs can share a site's one unit.
_PIN_AMOUNT = 0.001
_NOT_CUSTOM = {"CPU", "GPU", "memory", "object_store_memory"}
# Idle actors import these kinds' code ahead of any job.
_COMMON_KINDS = {"density", "distribution"}
# The nested calls that one batch in flight is allowed to have open at one worker.
_CALL_DEPTH = 4
# Workers' thread counts are multiples of this, so that groups of similar size can share actors.
_THREAD_STEP = 64
# Enough to answer `is_compiling`, `pid` and `pull` while another call is running.
_COORDINATOR_THREADS = 4
_PING_SECONDS = 0.5


@dataclass(frozen=True)
class ActorSpec:
    """How an actor is started. Actors with equal specs are interchangeable."""

    role: type[Coordinator | Worker]
    node: str
    threads: int
    pins: frozenset[str] = frozenset()
    bundle: int | None = None


@dataclass(frozen=True, eq=False)
class PooledActor:
    spec: ActorSpec
    actor: Any
    pid: Any
    """Ray's reference to its process id, asked for at the start in case it hangs later."""

    @property
    def is_starting(self) -> bool:
        return not ray.wait([self.pid], timeout=0)[0]

    def has_died(self) -> bool:
        """Ray reports a death at once, so an actor that is slow to answer is only busy."""
        try:
            ray.get(self.actor.pid.remote(), timeout=_PING_SECONDS)
        except RayError as error:
            return not isinstance(error, GetTimeoutError)
        return False


@dataclass(frozen=True)
class ActorGroup:
    """The actors that run one job."""

    members: list[PooledActor]
    """The coordinator, and then a worker for each slot."""
    slots: Sequence[Slot]

    @property
    def coordinator(self) -> Any:
        return self.members[0].actor

    @property
    def workers(self) -> list[WorkerHandle]:
        return [
            WorkerHandle(member.actor, slot.node.id, slot.node.resources, slot.has_cpu)
            for member, slot in zip(self.members[1:], self.slots, strict=True)
        ]


def prepare(members: Iterable[PooledActor], kinds: set[str]) -> list[Any]:
    """Have each actor import and compile what these kinds need. Returns Ray's object refs."""
    paths = [str(Path(path).absolute()) for path in sys.path]
    return [member.actor.prepare.remote(kinds, paths) for member in members]


def _specs(home: RayNode, slots: Sequence[Slot]) -> list[ActorSpec]:
    # A call that waits for other workers holds a thread, so too few threads would deadlock.
    calls = _CALL_DEPTH * BATCHES_PER_CPU * len(slots)
    threads = _THREAD_STEP * (1 + calls // _THREAD_STEP)
    workers = [
        ActorSpec(Worker, slot.node.id, threads, slot.pins, slot.node.bundle) for slot in slots
    ]
    return [ActorSpec(Coordinator, home.id, _COORDINATOR_THREADS, bundle=home.bundle), *workers]


class Pool:
    def __init__(self, connection: Connection, placement_group: Any, idle_seconds: float) -> None:
        """Actors start within `placement_group` unless it is None, and so end with it."""
        self._connection, self._placement_group = connection, placement_group
        self._idle_seconds = idle_seconds
        self._release: threading.Timer | None = None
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

    def warm(self, home: RayNode, slots: Sequence[Slot], groups: int) -> None:
        """Start as many actors as are missing from this number of groups."""
        with self._lock:
            self.check_open()
            missing = Counter(_specs(home, slots) * groups)
            missing.subtract(member.spec for member in [*self._idle, *self._lent])
            members = [self._start(spec) for spec in missing.elements()]
            prepare(members, _COMMON_KINDS)
            self._idle += members
            self._release_later(home.id)

    def lend(self, home: RayNode, slots: Sequence[Slot]) -> ActorGroup:
        """Idle actors where possible, and else new ones, which start in parallel unawaited."""
        with self._lock:
            self.check_open()
            members = [self._reuse(spec) or self._start(spec) for spec in _specs(home, slots)]
            self._lent.update(members)
        return ActorGroup(members, slots)

    def take_back(self, group: ActorGroup) -> None:
        """Make the actors idle. A pinned worker is killed, to free its custom resource."""
        with self._lock:
            self.kill([member for member in group.members if member.spec.pins])
            kept = [member for member in group.members if member in self._lent]
            self._lent.difference_update(kept)
            # First in line, since they have already imported what the last job needed.
            self._idle = kept + self._idle
            self._release_later(group.members[0].spec.node)

    def kill(self, members: Iterable[PooledActor]) -> None:
        with self._lock:
            for member in members:
                self._lent.discard(member)
                if self.is_open:
                    ray.kill(member.actor)

    def kill_idle(self, keep_nodes: Iterable[str] = ()) -> None:
        with self._lock:
            nodes = set(keep_nodes)
            self.kill([member for member in self._idle if member.spec.node not in nodes])
            self._idle = [member for member in self._idle if member.spec.node in nodes]

    def has_live_worker(self) -> bool:
        """Where idle workers have let their nodes go, the coordinators answer for them."""
        with self._lock:
            self.check_open()
            members = [*self._idle, *self._lent]
        workers = [member for member in members if member.spec.role is Worker] or members
        return any(not member.is_starting and not member.has_died() for member in workers)

    def forget_dead(self) -> None:
        dead = [member for member in [*self._idle] if not member.is_starting and member.has_died()]
        with self._lock:
            self._idle = [member for member in self._idle if member not in dead]

    def close(self) -> None:
        # An embedded cluster takes its actors with it.
        if not self._connection.embedded:
            with self._lock:
                self.kill([*self._idle, *self._lent])
        self._closed = True
        if self._release is not None:
            self._release.cancel()

    def _release_later(self, home: str) -> None:
        """Ray counts a node as busy while any actor is on it, even one that reserves nothing."""
        if self._release is not None:
            self._release.cancel()
        self._release = threading.Timer(self._idle_seconds, self.kill_idle, [[home]])
        self._release.daemon = True
        self._release.start()

    def _reuse(self, spec: ActorSpec) -> PooledActor | None:
        member = next((member for member in self._idle if member.spec == spec), None)
        if member is not None:
            self._idle.remove(member)
        return member

    def _start(self, spec: ActorSpec) -> PooledActor:
        strategy: Any = NodeAffinitySchedulingStrategy(spec.node, soft=False)
        pins = spec.pins - _NOT_CUSTOM
        if spec.bundle is not None:
            # The group has reserved the pinned resources already.
            strategy = PlacementGroupSchedulingStrategy(self._placement_group, spec.bundle)
            pins = frozenset()
        # Slots are already spread by CPU. An actor that also reserved one would hold it while
        # idle, and would wait for ever once the cluster's other users or jobs had them all.
        options = self._classes[spec.role].options(
            num_cpus=0,
            resources=dict.fromkeys(pins, _PIN_AMOUNT),
            max_concurrency=spec.threads,
            scheduling_strategy=strategy,
            enable_task_events=False,
        )
        actor = options.remote(self._connection.environment)
        return PooledActor(spec, actor, actor.pid.remote())
