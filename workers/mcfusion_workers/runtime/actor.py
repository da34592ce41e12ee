"""The worker actor: it owns sub-posteriors, answers requests about them and runs tasks."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from mcfusion_workers.io.datasets import borrow
from mcfusion_workers.io.stores.settings import adopt_store_settings
from mcfusion_workers.runtime import startup
from mcfusion_workers.runtime.handle import WorkerHandle
from mcfusion_workers.runtime.ray_executor import RayExecutor
from mcfusion_workers.runtime.wire import EncodedOutcome, EncodedRound, pack, portable


class BaseActor:
    """What workers and coordinators have in common. Each serves one job at a time."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        os.environ.update({**environment, **startup.ONE_THREAD})
        self._compiling = False
        self._kinds: set[str] | None = None
        self._paths = list(sys.path)

    def prepare(self, kinds: set[str], paths: Sequence[str]) -> bytes:
        """Import and compile what a job needs.

        Args:
            kinds: The kinds of the job's entries.
            paths: The driver's `sys.path`, where users' modules are found.

        Returns:
            The pickled error, or a pickled None.
        """
        sys.path[:] = dict.fromkeys([*self._paths, *paths])
        if self._kinds is not None and kinds <= self._kinds:
            return pack(None)
        try:
            startup.prepare(kinds, self._note_compiling)
            threadpool_limits(1)
            self._kinds = kinds | (self._kinds or set())
            return pack(None)
        except Exception as error:
            return pack(portable(error))
        finally:
            self._compiling = False
            gc.freeze()

    def pid(self) -> int:
        return os.getpid()

    def is_compiling(self) -> bool:
        return self._compiling

    def _note_compiling(self) -> None:
        self._compiling = True


class Worker(BaseActor):
    _executor: RayExecutor

    def join(
        self,
        workers: Sequence[WorkerHandle],
        me: int,
        blocks: Sequence[Any] = (),
        store_settings: Mapping[str, str] | None = None,
    ) -> None:
        """Become worker number `me` among a job's `workers`.

        `blocks` are the object references of its datasets. `store_settings` replace this node's.
        """
        borrow(blocks)
        if store_settings is not None:
            adopt_store_settings(store_settings)
        self._executor = RayExecutor(workers, me)

    def run(self, payload: bytes) -> bytes:
        """Run pickled tasks, and return their pickled results."""
        return self._executor.serve_tasks(payload)

    def answer(self, message: EncodedRound) -> list[EncodedOutcome]:
        """Reply to a round's requests."""
        return self._executor.serve_requests(message)

    def abandon(self) -> None:
        """Start no further task of this job."""
        self._executor.abandoned = True

    def clear(self) -> None:
        """Drop the job's data, so that the actor can serve another."""
        del self._executor
        borrow(())
        gc.collect()
