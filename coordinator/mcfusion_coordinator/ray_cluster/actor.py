"""The coordinator actor: it loads, plans and samples one job, and the driver pulls its events."""

from __future__ import annotations

import gc
from collections.abc import Sequence
from functools import partial

import ray

from mcfusion_coordinator.run.event_queue import EventQueue
from mcfusion_coordinator.run.request import RunRequest
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import CODE_KEYS
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import unpinned_locations
from mcfusion_workers.runtime.actor import BaseActor
from mcfusion_workers.runtime.handle import WorkerHandle
from mcfusion_workers.runtime.ray_executor import RayExecutor
from mcfusion_workers.runtime.wire import pack, portable, unpack

# Seconds that a pull waits for an event before it returns an empty list.
_LONGEST_PULL = 1.0

FileVersions = list[tuple[str, str]] | None
"""The location and version of each file, or None if one is missing."""


class Coordinator(BaseActor):
    _queue: EventQueue

    def begin(self, payload: bytes, workers: Sequence[WorkerHandle]) -> None:
        """Start the pickled `RunRequest` in a thread, and return at once."""
        self._queue = EventQueue(partial(_coordinate, payload, workers))

    def pull(self) -> bytes:
        """The waiting events as a pickled list. After the last, None or the job's error."""
        try:
            return pack(self._queue.take(_LONGEST_PULL))
        except BaseException as error:
            return pack(portable(error))

    def abandon(self, grace: float) -> bool:
        """Whether the job stopped in time. If so, none of its tasks is left at any worker."""
        return self._queue.abandon(grace)

    def clear(self) -> None:
        del self._queue
        gc.collect()


def _coordinate(payload: bytes, workers: Sequence[WorkerHandle], queue: EventQueue) -> None:
    request: RunRequest = unpack(payload)
    executor = RayExecutor(workers)
    _choose_readers(executor, request)
    request.carry_out(executor, queue.put)


def _choose_readers(executor: RayExecutor, request: RunRequest) -> None:
    """Leave what is not pinned to the workers that see the same files as the driver does."""
    home = ray.get_runtime_context().get_node_id()
    if all(worker.node == home for worker in executor.workers):
        return
    unpinned = [entry for entry in request.job.sub_posteriors if not entry.resources]
    locations = unpinned_locations(request.job)
    everyone = range(len(executor.workers))
    readers = [index for index in everyone if executor.workers[index].node == home]
    # A user's own module is beside the job file. Those that an operator lists are installed.
    if request.access.modules is not None or all(entry.kind not in CODE_KEYS for entry in unpinned):
        if not locations:
            return
        versions = executor.run_at(
            everyone, [Task(None, _file_versions, locations, request.access)] * len(everyone)
        )
        # A file that the driver lacks is an error, even if some site has one of that name.
        if (seen := versions[readers[0]]) is not None:
            readers = [index for index in everyone if versions[index] == seen]
    executor.readers = [index for index in readers if executor.workers[index].has_cpu] or readers


def _file_versions(_: Executor, locations: list[str], access: Access) -> FileVersions:
    try:
        # One at a time, since two entries may name the same file.
        files = [file for location in locations for file in access.resolve([location], "data")]
        return [(file.location, file.version) for file in files]
    except (InvalidInput, OSError):
        return None
