"""What a running job asks of Ray's autoscaler, and when it moves to the nodes that it is given."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ray.util.placement_group import placement_group, remove_placement_group

from mcfusion_coordinator.ray_cluster.connection import Connection
from mcfusion_coordinator.run.event_queue import Message
from mcfusion_coordinator.run.progress import Outgrown
from mcfusion_coordinator.run.request import RunRequest
from mcfusion_core.runtime.events import Batch, Planned

# A job asks for enough CPUs to end in about this long, which is also about what a new node takes.
TARGET_SECONDS = 60.0
# The first batches arrive together, so a rate is measured over at least this long.
_SHORTEST_MEASURE_SECONDS = 2.0
# Moving reads the data again, so it must save this many times the time that reading took.
_MOVE_PAYBACK = 2.0
_ROUND_SECONDS = 2.0


class Demand:
    """Placement groups of one bundle each, in which nothing runs.

    The autoscaler adds nodes for those that do not fit. Unlike `request_resources` they leave other
    programs' requests alone, and Ray removes them if this process dies.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._groups: list[Any] = []

    def show(self, bundles: Sequence[Mapping[str, float]]) -> None:
        """Ask for these bundles in all. Earlier requests count, and stand until `close`."""
        for bundle in bundles[len(self._groups) :]:
            self._groups.append(placement_group([dict(bundle)]))

    def close(self) -> None:
        while self._groups and self._connection.is_open:
            remove_placement_group(self._groups.pop())


@dataclass
class Pace:
    """How fast one attempt is making draws."""

    draws_left: int
    cpus: int
    """The CPUs that its workers have."""
    began: float = field(default_factory=time.monotonic)
    _first: tuple[float, int] | None = None
    """When its first draws came, and how many were left then."""

    def note(self, draws: int, now: float) -> None:
        self.draws_left -= draws
        if draws and self._first is None:
            self._first = now, self.draws_left

    def seconds_left(self, now: float) -> float:
        """0 until enough draws have come to measure a rate."""
        if self._first is None:
            return 0.0
        seconds, made = now - self._first[0], self._first[1] - self.draws_left
        if not made or seconds < _SHORTEST_MEASURE_SECONDS:
            return 0.0
        return max(self.draws_left, 0) * seconds / made

    def cpus_wanted(self, most: int, now: float) -> int:
        """0 for a job that will have ended before a node could start."""
        if (left := self.seconds_left(now)) < TARGET_SECONDS:
            return 0
        return min(most, math.ceil(self.cpus * left / TARGET_SECONDS))

    def gains_from(self, cpus: int, now: float) -> bool:
        if self._first is None or cpus <= self.cpus:
            return False
        saved = self.seconds_left(now) * (1 - self.cpus / cpus)
        return saved > _MOVE_PAYBACK * (self._first[0] - self.began)


class Scaling:
    """Follows one attempt. It asks for nothing while the data load, as Ray tasks may make them."""

    def __init__(
        self,
        demand: Demand,
        request: RunRequest,
        cpus: int,
        most_cpus: int,
        cpus_on_offer: Callable[[], int],
    ) -> None:
        """`most_cpus` is 0 where the cluster cannot grow."""
        made = request.position.draws if request.position else 0
        self._pace, self._demand = Pace(request.job.draws - made, cpus), demand
        self._most_cpus, self._cpus_on_offer = most_cpus, cpus_on_offer
        self._looked = time.monotonic()

    def follow(self, messages: Iterable[Message]) -> None:
        """Raises `Outgrown` once the job would end sooner on the nodes that there now are."""
        now = time.monotonic()
        for message in messages:
            if isinstance(message, Batch):
                self._pace.note(len(message.draws), now)
            elif isinstance(message, Planned):
                parts = message.outline.sub_posteriors
                if any(part.rows for part in parts):  # Only a shard's owner can work on its rows.
                    self._most_cpus = min(self._most_cpus, len(parts))
        if self._most_cpus and now - self._looked >= _ROUND_SECONDS:
            self._looked = now
            if wanted := self._pace.cpus_wanted(self._most_cpus, now):
                self._demand.show([{"CPU": 1}] * wanted)
                if self._pace.gains_from(min(self._cpus_on_offer(), self._most_cpus), now):
                    raise Outgrown
