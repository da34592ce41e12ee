"""Runs one job in a fresh process, and reports its time, memory and result."""

import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import psutil

from mcfusion_core.results.document import Summary

R = TypeVar("R")
Job = Mapping[str, Any]
Memory = bool | Literal["private"]
"""Whether to watch it. Private memory leaves out mapped files, which the kernel can drop."""


@dataclass(frozen=True)
class Measurement:
    summary: Summary
    unit: float
    """Seconds for one standard normal variate, taken just before and after the job."""
    predicted_seconds: float | None
    """What `mcfusion check` says, if it was asked."""
    megabytes: float

    @property
    def seconds(self) -> float:
        return self.summary.seconds.sampling

    @property
    def units_per_draw(self) -> float:
        return self.seconds / self.summary.draws / self.unit

    @property
    def effective_draws(self) -> float:
        return min(one.ess for one in self.summary.parameters.values())

    @property
    def rate(self) -> float:
        return self.effective_draws / self.seconds

    def count(self, name: str) -> float:
        return float(self.summary.diagnostics[name])  # type: ignore[arg-type]


def measure(
    job: Job, ray: bool = False, memory: Memory = False, predict: bool = False
) -> Measurement:
    """In-process on one core, or on an embedded cluster with every core."""
    found, megabytes = in_fresh_process(_run, job, ray, predict, pinned=not ray, memory=memory)
    return Measurement(*found, megabytes)


def median_of(repeats: int, job: Job, predict: bool = False) -> Measurement:
    runs = [measure(job, predict=predict) for _ in range(repeats)]
    return sorted(runs, key=lambda x: x.seconds)[repeats // 2]


@contextmanager
def fresh_process(pinned: bool) -> Iterator[ProcessPoolExecutor]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        if pinned:
            process = psutil.Process(pool.submit(os.getpid).result())
            process.cpu_affinity(process.cpu_affinity()[-1:])
        yield pool


def in_fresh_process(
    function: Callable[..., R], *args: Any, pinned: bool, memory: Memory = False
) -> tuple[R, float]:
    """With the peak megabytes of that process and its children, if asked: it takes CPU to watch."""
    with fresh_process(pinned) as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        future, peak = pool.submit(function, *args), 0
        while (
            memory
            and not wait([future], timeout=1.0 if memory is True and not pinned else 0.2).done
        ):
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(_bytes_of(one, memory) for one in family))
        return future.result(), peak / 2**20


def _bytes_of(process: psutil.Process, memory: Memory) -> int:
    if memory == "private":
        resident = process.memory_info()
        return int(resident.rss - resident.shared)
    # A proportional size, so that shared pages count once.
    return int(process.memory_full_info().pss)


def unit_times() -> list[float]:
    generator, times = np.random.default_rng(), []
    for _ in range(10):
        began = time.perf_counter()
        generator.standard_normal(10**6)
        times.append((time.perf_counter() - began) / 10**6)
    return times


def fuse_here(job: Job, ray: bool = False) -> Summary:
    import mcfusion

    warnings.simplefilter("ignore")
    return mcfusion.fuse({"seed": 1, **job}, local=not ray, progress=False).document


def _run(job: Job, ray: bool, predict: bool) -> tuple[Summary, float, float | None]:
    import mcfusion

    before = unit_times()
    summary = fuse_here(job, ray)
    if ray:
        import ray as ray_module

        ray_module.shutdown()
    unit = float(np.median(before + unit_times()))
    plan = mcfusion.check({"seed": 1, **job}, progress=False) if predict else None
    return summary, unit, plan and plan.predicted_seconds
