"""Attempts at jobs on groups of Ray actors."""

from __future__ import annotations

import time
from collections import Counter, defaultdict
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError
from ray.util.placement_group import get_current_placement_group, placement_group_table

from mcfusion_coordinator.ray_cluster.connection import Connection, is_listening
from mcfusion_coordinator.ray_cluster.placement import (
    MOST_WORKERS,
    Policy,
    RayNode,
    Slot,
    assign_slots,
    cpus_used,
    unmet_pins,
    unplaceable,
)
from mcfusion_coordinator.ray_cluster.pool import ActorGroup, Pool, prepare
from mcfusion_coordinator.ray_cluster.scaling import Demand, Scaling
from mcfusion_coordinator.ray_cluster.watchdog import Watchdog
from mcfusion_coordinator.run.driver import TICK, Cluster
from mcfusion_coordinator.run.event_queue import Abandoned, EventQueue
from mcfusion_coordinator.run.progress import COMPILING, NoWorkers, Stage
from mcfusion_coordinator.run.request import RunRequest
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.datasets import object_refs
from mcfusion_workers.io.stores.settings import store_settings
from mcfusion_workers.runtime.handle import Lost
from mcfusion_workers.runtime.wire import pack, unpack

# Seconds between looks for a node that a pinned entry needs.
_NODE_POLL_SECONDS = 0.5
# How long an abandoned job's tasks may take to end, before their actors are killed.
_WIND_DOWN_SECONDS = 10.0
# Seconds between tries to start workers, while none is alive.
_RESTART_SECONDS = 5.0


class RayCluster(Cluster):
    def __init__(self, connection: Connection, policy: Policy, startup: float) -> None:
        super().__init__(startup)
        self.connection, self.policy = connection, policy
        # Read now, since Ray gives it only in the thread of the calling task.
        self._placement_group = get_current_placement_group()
        self._pool = Pool(connection, self._placement_group, policy.idle_seconds)
        self._warm_groups = 0
        self._next_restart = 0.0

    def warm(self, groups: int) -> None:
        """Start the processes for this many concurrent jobs, without waiting for them."""
        self._warm_groups, self._startup = groups, 0.0
        nodes, home = self._nodes()
        self._pool.warm(home, self._slots(nodes, home, None), groups)

    def ready(self) -> bool:
        if not self._pool.is_open or not is_listening(ray.get_runtime_context().gcs_address):
            return False
        with suppress(FusionError, RayError):
            return bool(self._nodes())
        return False

    def has_worker(self) -> bool:
        with suppress(FusionError, RayError):
            if self._pool.has_live_worker():
                return True
            if time.monotonic() > self._next_restart:
                self._next_restart = time.monotonic() + _RESTART_SECONDS
                self._pool.forget_dead()
                self.warm(self._warm_groups)
        return False

    def close(self) -> None:
        self._pool.close()

    def _attempt(self, request: RunRequest, queue: EventQueue) -> None:
        payload = pack(request)
        nodes, home = self._await_nodes(request.job, queue)
        self._pool.kill_idle(keep_nodes=[node.id for node in nodes])
        group = self._pool.lend(home, self._slots(nodes, home, request.job))
        attempt = _Attempt(self._pool, group, queue)
        try:
            # An embedded cluster is this machine, whose user may have set a key since it started.
            settings = store_settings() if self.connection.embedded else None
            attempt.prepare(request, settings, self.policy.placement_seconds)
            queue.put(Stage("planning"))
            most_cpus = (self.policy.workers or MOST_WORKERS) if self._can_grow else 0
            on_offer = partial(self._cpus_on_offer, request.job)
            with closing(Demand(self.connection)) as demand:
                scaling = Scaling(demand, request, cpus_used(group.slots), most_cpus, on_offer)
                refusal = attempt.relay(payload, scaling)
        except BaseException:
            # The actors may be dead, or still busy with the abandoned job.
            self._pool.kill(group.members)
            if self._warm_groups and self._pool.is_open:
                self.warm(self._warm_groups)
            raise
        self._pool.take_back(group)
        if refusal is not None:
            raise refusal

    def _await_nodes(self, job: Job, queue: EventQueue) -> tuple[list[RayNode], RayNode]:
        deadline = time.monotonic() + self.policy.placement_seconds
        with closing(Demand(self.connection)) as demand:
            while True:
                nodes, home = self._nodes()
                if (missing := unplaceable(nodes, job)) is None:
                    return nodes, home
                field, resource = missing
                if not self._can_grow:
                    place, cure = "embedded cluster", "give the address of a cluster that has it"
                    if not self.connection.embedded:
                        place, cure = "placement group", "add it to a bundle"
                    raise InvalidInput(
                        f"the {place} lacks {resource}; {cure}, or remove `resources`", field
                    )
                if time.monotonic() > deadline:
                    raise NoWorkers(
                        f"after {self.policy.placement_seconds:g} s no live node has {resource}; "
                        "start that node, or correct the resource",
                        field,
                    )
                demand.show(unmet_pins(nodes, job))
                queue.put(Stage("waiting", f"Waiting for a node with {resource}."))
                time.sleep(_NODE_POLL_SECONDS)

    @property
    def _can_grow(self) -> bool:
        return not self.connection.embedded and self._placement_group is None

    def _cpus_on_offer(self, job: Job) -> int:
        """0 if a pinned entry's node has just died. The job's own calls will report the loss."""
        nodes, home = self._nodes()
        return 0 if unplaceable(nodes, job) else cpus_used(self._slots(nodes, home, job))

    def _slots(self, nodes: list[RayNode], home: RayNode, job: Job | None) -> list[Slot]:
        workers = self.policy.workers
        if workers and self._placement_group is not None:
            workers = min(workers, sum(node.cpus for node in nodes))
        return assign_slots(nodes, home, job, workers)

    def _nodes(self) -> tuple[list[RayNode], RayNode]:
        """The live nodes, and the driver's own."""
        self._pool.check_open()
        nodes = _live_nodes(self._placement_group)
        if (home := nodes.get(self.connection.identity[0])) is None:
            raise FusionError("the Ray node of this process has stopped; restart them both")
        return list(nodes.values()), home


class _Attempt:
    """The driver's calls to the actors of one attempt. Every wait heeds a cancel and a hang."""

    def __init__(self, pool: Pool, group: ActorGroup, queue: EventQueue) -> None:
        self._pool, self._group, self._queue = pool, group, queue
        self._watchdogs = [Watchdog(member) for member in group.members]

    def prepare(
        self, request: RunRequest, settings: Mapping[str, str] | None, placement_seconds: float
    ) -> None:
        """Introduce the workers to each other, and wait until all have imported and compiled."""
        workers, blocks = self._group.workers, object_refs(request.job)
        deadline = time.monotonic() + max(placement_seconds, Policy.placement_seconds)
        try:
            preparing = prepare(self._group.members, request.kinds)
            joining = [
                worker.actor.join.remote(workers, me, blocks, settings)
                for me, worker in enumerate(workers)
            ]
            while not self._arrived(joining):
                if time.monotonic() > deadline:
                    raise NoWorkers(
                        "the job's workers did not start; look for the cause in Ray's logs, and "
                        "see that other programs do not hold the entries' `resources`"
                    )
            while not (prepared := self._arrived(preparing)):
                if self._get(self._group.coordinator.is_compiling.remote()) == [True]:
                    self._queue.put(COMPILING)
        except Lost:
            # Whatever killed an idle actor may have killed more.
            self._pool.kill_idle()
            raise
        for failure in map(unpack, prepared):
            if failure is not None:
                raise failure

    def relay(self, payload: bytes, scaling: Scaling) -> FusionError | None:
        """Pass the job's events on. If this returns, the actors are fit for another job.

        That is why the job's `FusionError` is returned and not raised.
        """
        call = self._group.coordinator.begin.remote(payload, self._group.workers)
        try:
            self._get(call)
            while True:
                call = self._group.coordinator.pull.remote()
                pulled = unpack(*self._get(call))
                if pulled is None or isinstance(pulled, FusionError):
                    break
                if isinstance(pulled, BaseException):
                    raise pulled
                for message in pulled:
                    self._queue.put(message)
                scaling.follow(pulled)
        except Abandoned:
            if not self._wind_down(call):
                raise
            return None
        self._get(*(member.actor.clear.remote() for member in self._group.members))
        return pulled

    def _wind_down(self, last_call: Any) -> bool:
        """Whether an abandoned job's actors became idle, which saves the next job a cold start."""
        group = self._group

        def answers(calls: list[Any]) -> list[Any]:
            self._pool.check_open()
            return ray.get(calls, timeout=_WIND_DOWN_SECONDS)

        try:
            self._pool.check_open()
            # Calls can overtake each other, and a late pull would take the next job's events.
            answers([last_call, *(worker.actor.abandon.remote() for worker in group.workers)])
            if answers([group.coordinator.abandon.remote(_WIND_DOWN_SECONDS)]) != [True]:
                return False
            answers([member.actor.clear.remote() for member in group.members])
        except (RayError, FusionError):
            return False
        return True

    def _get(self, *calls: Any) -> list[Any]:
        while not (results := self._arrived(list(calls))):
            pass
        return results

    def _arrived(self, calls: list[Any]) -> list[Any] | None:
        """The results, if they all come within a tick."""
        self._queue.check_wanted()
        self._pool.check_open()
        try:
            for watchdog in self._watchdogs:
                watchdog.check()
            return ray.get(calls, timeout=TICK)
        except GetTimeoutError:
            return None
        except RayError as error:
            raise Lost(str(error)) from None


def _live_nodes(group: Any) -> dict[str, RayNode]:
    """By id. Given a placement group, a node has only the resources of its bundles there."""
    listed = ray.nodes()  # type: ignore[no-untyped-call]
    nodes = {n["NodeID"]: RayNode(n["NodeID"], n["Resources"]) for n in listed if n["Alive"]}
    if group is None:
        return nodes
    table = placement_group_table(group)
    shares: defaultdict[str, Counter[str]] = defaultdict(Counter)
    bundles: dict[str, int] = {}
    for index, node in sorted(table["bundles_to_node_id"].items()):
        shares[node].update(table["bundles"][index])
        bundles.setdefault(node, index)
    return {id_: RayNode(id_, dict(shares[id_]), bundles[id_]) for id_ in shares if id_ in nodes}
