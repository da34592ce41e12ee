"""Notices an actor that hangs. Ray does not, as long as its process and its node exist.

Silence alone proves nothing: compiled code can hold Python's lock for minutes, and a busy machine
can keep a process waiting. So a silent actor's node is asked whether its process still runs.
"""

from __future__ import annotations

import math
import time
from functools import cache
from typing import Any

import psutil
import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from mcfusion_coordinator.ray_cluster.pool import PooledActor
from mcfusion_workers.runtime.handle import Hung

_ROUND_SECONDS = 1.0
# An actor's process is looked at once the actor has been silent for this long.
_SILENT_SECONDS = 3.0
# It hangs if it then uses no CPU at all for this long. Even an idle actor's threads use a little.
_STOPPED_SECONDS = 2.0
_FROZEN_SECONDS = 30.0


class Watchdog:
    def __init__(self, member: PooledActor) -> None:
        self._member = member
        self._checked = time.monotonic()
        self._ping: Any = None
        self._probe: Any = None
        self._pinged = self._probed = math.inf
        self._cpu_seconds: float | None = None
        self._still_since = math.inf

    def check(self) -> None:
        """Raises `Hung`. Call it often: it never waits, and does nothing most of the time."""
        if (now := time.monotonic()) - self._checked < _ROUND_SECONDS:
            return
        self._checked = now
        if self._ping is None or _is_ready(self._ping):
            self._ping, self._pinged = self._member.actor.pid.remote(), now
            self._probe = self._cpu_seconds = None
        elif now - self._pinged >= _SILENT_SECONDS and _is_ready(self._member.pid):
            if self._probe is not None:
                if not _is_ready(self._probe):
                    return
                self._judge(now)
            on_its_node = NodeAffinitySchedulingStrategy(self._member.spec.node, soft=False)
            task = _activity_task().options(scheduling_strategy=on_its_node)
            self._probe, self._probed = task.remote(self._member.pid), now

    def _judge(self, now: float) -> None:
        try:
            status, cpu_seconds = ray.get(self._probe)
        except RayError:
            # A dead actor or node is reported by the job's own calls.
            status = cpu_seconds = None
        # A process that waits for a core counts as running.
        if status in (None, psutil.STATUS_RUNNING):
            self._cpu_seconds = None
        elif cpu_seconds != self._cpu_seconds:
            self._cpu_seconds, self._still_since = cpu_seconds, now
        elif self._probed - self._still_since >= (
            _STOPPED_SECONDS if status == psutil.STATUS_STOPPED else _FROZEN_SECONDS
        ):
            raise Hung(f"process {ray.get(self._member.pid)} has stopped running")


def _is_ready(call: Any) -> bool:
    return bool(ray.wait([call], timeout=0)[0])


@cache
def _activity_task() -> Any:
    # Nested, so that it is sent whole, and the process that runs it imports none of our code.
    def status_and_cpu_seconds(pid: int) -> tuple[str, float]:
        process = psutil.Process(pid)
        times = process.cpu_times()
        return process.status(), times.user + times.system

    return ray.remote(num_cpus=0, max_retries=0)(status_and_cpu_seconds)
