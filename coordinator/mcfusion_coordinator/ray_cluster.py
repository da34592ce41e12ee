"""Attempts at jobs on teams of Ray actors."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import ray
from ray.exceptions import GetTimeoutError, RayError

from mcfusion_coordinator.connection import Connection, is_listening
from mcfusion_coordinator.driver import TICK, Cluster
from mcfusion_coordinator.event_queue import EventQueue
from mcfusion_coordinator.placement import Policy, RayNode, seats, unplaceable
from mcfusion_coordinator.pool import ActorGroup, Pool, prepare
from mcfusion_coordinator.progress import COMPILING, Stage
from mcfusion_coordinator.run_request import RunRequest
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_workers.runtime.handle import Lost
from mcfusion_workers.runtime.wire import pack, unpack

_LOOK_FOR_NODES_EVERY = 0.5


class RayCluster(Cluster):
    def __init__(self, connection: Connection, policy: Policy, startup: float) -> None:
        super().__init__(startup)
        self.connection, self.policy = connection, policy
        self._pool = Pool(connection)
        self._warm_teams = 0

    def warm(self, teams: int) -> None:
        self._warm_teams, self._startup = teams, 0.0
        nodes, home = self._nodes()
        self._pool.stock(home, seats(nodes, home, None, self.policy.workers), teams)

    def ready(self) -> bool:
        if not self._pool.is_open or not is_listening(ray.get_runtime_context().gcs_address):
            return False
        with suppress(FusionError, RayError):
            return bool(self._nodes())
        return False

    def close(self) -> None:
        self._pool.close()

    def _attempt(self, order: RunRequest, feed: EventQueue) -> None:
        payload = pack(order)
        nodes, home = self._await_nodes(order.job, feed)
        self._pool.dismiss_idle(keep_nodes=nodes)
        team = self._pool.lend(home, seats(nodes, home, order.job, self.policy.workers))
        try:
            self._prepare(team, order, feed)
            feed.put(Stage("planning"))
            refusal = self._relay(team, payload, feed)
            self._get([hire.actor.clear.remote() for hire in team.hires], feed)
        except BaseException:
            # They may be dead, or deep in work that nobody wants.
            self._pool.dismiss(team.hires)
            if self._warm_teams and self._pool.is_open:
                self.warm(self._warm_teams)
            raise
        self._pool.take_back(team)
        if refusal is not None:
            raise refusal

    def _relay(self, team: ActorGroup, order: bytes, feed: EventQueue) -> FusionError | None:
        """Pass the job's events on. An error of ours is returned, as it leaves the team sound."""
        self._get([team.coordinator.begin.remote(order, team.workers)], feed)
        while True:
            news = unpack(*self._get([team.coordinator.pull.remote()], feed))
            if news is None or isinstance(news, FusionError):
                return news
            if isinstance(news, BaseException):
                raise news
            for message in news:
                feed.put(message)

    def _prepare(self, team: ActorGroup, order: RunRequest, feed: EventQueue) -> None:
        asked = [team.coordinator.is_compiling.remote()]
        began = time.monotonic()

        def watch() -> None:
            if asked and ray.wait(asked, timeout=0)[0]:
                if ray.get(asked.pop()):
                    feed.put(COMPILING)
                else:
                    asked.append(team.coordinator.is_compiling.remote())

        workers = team.workers
        try:
            preparing = prepare(team.hires, order.kinds)
            joining = [worker.actor.join.remote(workers, me) for me, worker in enumerate(workers)]
            while not self._arrived(joining, feed, watch):
                if time.monotonic() - began > max(self.policy.patience, Policy.patience):
                    raise FusionError(
                        "the job's workers did not start; see that the nodes have memory to "
                        "spare, and that other programs do not hold the entries' `resources`"
                    )
            for failure in map(unpack, self._get(preparing, feed, watch)):
                if failure is not None:
                    raise failure
        except Lost:
            # Whatever killed an idle actor may have killed more.
            self._pool.dismiss_idle()
            raise

    def _await_nodes(self, job: Job, feed: EventQueue) -> tuple[list[RayNode], RayNode]:
        deadline = time.monotonic() + self.policy.patience
        while True:
            nodes, home = self._nodes()
            if (missing := unplaceable(nodes, job)) is None:
                return nodes, home
            field, resource = missing
            if self.connection.embedded:
                raise InvalidInput(
                    f"the embedded cluster lacks {resource}; give the address of a cluster that "
                    "has it, or remove `resources`",
                    field,
                )
            if time.monotonic() > deadline:
                raise FusionError(
                    f"after {self.policy.patience:g} s no live node has {resource}; start that "
                    "node, or correct the resource",
                    field,
                )
            feed.put(Stage("waiting", f"Waiting for a node with {resource}."))
            time.sleep(_LOOK_FOR_NODES_EVERY)

    def _nodes(self) -> tuple[list[RayNode], RayNode]:
        """The live nodes, and the driver's own."""
        self._pool.check_open()
        listed = ray.nodes()  # type: ignore[no-untyped-call]
        nodes = {n["NodeID"]: RayNode(n["NodeID"], n["Resources"]) for n in listed if n["Alive"]}
        if (home := nodes.get(self.connection.identity[0])) is None:
            raise FusionError("the Ray node of this process has stopped; restart them both")
        return list(nodes.values()), home

    def _get(
        self, calls: list[Any], feed: EventQueue, watch: Callable[[], None] | None = None
    ) -> list[Any]:
        while not (results := self._arrived(calls, feed, watch)):
            pass
        return results

    def _arrived(
        self, calls: list[Any], feed: EventQueue, watch: Callable[[], None] | None
    ) -> list[Any] | None:
        """The results, if they all come within a tick."""
        feed.check_wanted()
        self._pool.check_open()
        try:
            if watch is not None:
                watch()
            return ray.get(calls, timeout=TICK)
        except GetTimeoutError:
            return None
        except RayError as error:
            raise Lost(str(error)) from None
