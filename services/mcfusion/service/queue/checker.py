"""Plans a job as it is submitted, to refuse at once what would fail later."""

from __future__ import annotations

import asyncio
import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from anyio import move_on_after, sleep

from mcfusion.service.settings import Settings
from mcfusion_coordinator.cluster import Cluster
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.access import Access

log = logging.getLogger(__name__)

_WARM_UP_JOB = {"sub_posteriors": [{"kind": "density", "log_density": "-x^2"}]}
# The first start after an installation compiles the kernels.
_WARM_UP_SECONDS = 120


class Checker:
    def __init__(self, settings: Settings, cluster: Cluster, access: Access) -> None:
        self.warm = threading.Event()
        """Set once a first job has been planned."""
        self._cluster, self._access, self._seconds = cluster, access, settings.check_seconds
        self._threads = ThreadPoolExecutor(settings.max_checking)

    def start(self) -> None:
        warm_up = self._threads.submit(self._plan, parse_job(_WARM_UP_JOB), _WARM_UP_SECONDS)
        warm_up.add_done_callback(lambda _: self.warm.set())

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)

    async def check(self, job: Job) -> float | None:
        """The predicted seconds, if planning ends in time. Otherwise the run reports any error."""
        if not self._seconds or any(entry.resources for entry in job.sub_posteriors):
            return None
        with move_on_after(_WARM_UP_SECONDS):
            while not self.warm.is_set():
                await sleep(0.05)
        # A check that has begun keeps its thread after we stop waiting, so their number is bounded.
        planning = asyncio.wrap_future(self._threads.submit(self._plan, job, self._seconds))
        with suppress(TimeoutError):
            return await asyncio.wait_for(planning, self._seconds)
        return None

    def _plan(self, job: Job, seconds: float) -> float | None:
        try:
            return self._cluster.check(job, self._access, seconds).predicted_seconds
        except InvalidInput:
            raise
        except Exception as error:
            log.info("a check gave no answer: %s", error)
            return None
