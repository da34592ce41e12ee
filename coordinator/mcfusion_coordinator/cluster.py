"""Where jobs run: on Ray, or in this process."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from mcfusion_coordinator.ray_cluster.connection import open_connection
from mcfusion_coordinator.ray_cluster.placement import Policy
from mcfusion_coordinator.run.driver import Cluster
from mcfusion_coordinator.run.event_queue import Abandoned, EventQueue
from mcfusion_coordinator.run.progress import COMPILING, Stage
from mcfusion_coordinator.run.request import RunRequest
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import LOADERS
from mcfusion_workers.runtime import startup

if TYPE_CHECKING:
    from mcfusion_coordinator.ray_cluster.attempts import RayCluster

_PINS_IGNORED = "In-process, `resources` are ignored: every entry read the files of this machine."


@contextmanager
def connect(address: str | None = None, kinds: Iterable[str] = LOADERS) -> Iterator[RayCluster]:
    """The caller's own Ray connection, the cluster at `address`, or else an embedded one.

    An embedded one imports the code for these kinds of entry while it starts.
    """
    began, policy = time.monotonic(), Policy.from_environment()
    with ExitStack() as cleanup:
        connection = open_connection(address, kinds, cleanup)
        # Ray may be imported only once the connection has chosen its settings.
        from mcfusion_coordinator.ray_cluster.attempts import RayCluster

        with closing(RayCluster(connection, policy, time.monotonic() - began)) as cluster:
            yield cluster


class LocalCluster(Cluster):
    """Runs jobs in this process, with the same draws as on Ray."""

    def _attempt(self, request: RunRequest, queue: EventQueue) -> None:
        def on_compiling() -> None:
            with suppress(Abandoned):
                queue.put(COMPILING)

        startup.prepare(request.kinds, on_compiling)
        pinned = any(entry.resources for entry in request.job.sub_posteriors)
        warnings = [_PINS_IGNORED] if pinned else []
        with _one_blas_thread:
            queue.put(Stage("planning"))
            request.carry_out(_StoppableExecutor(queue), queue.put, warnings)


class _StoppableExecutor(LocalExecutor):
    """A thread cannot be killed, so between steps it checks whether the job was abandoned."""

    def __init__(self, queue: EventQueue) -> None:
        super().__init__()
        self._queue = queue

    def _check_wanted(self) -> None:
        self._queue.check_wanted()


class _OneBlasThread:
    """The limit is the whole process's, so it is lifted only when the last job ends."""

    def __init__(self) -> None:
        self._lock, self._jobs, self._limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._jobs:
                self._limits.enter_context(threadpool_limits(1))
            self._jobs += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            if not self._jobs:
                self._limits.close()


_one_blas_thread = _OneBlasThread()
