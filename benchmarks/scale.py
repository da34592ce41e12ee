"""What one coordinator can carry, and from that a projection to larger clusters."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import psutil

from benchmarks.measuring import Job, in_fresh_process
from benchmarks.pages import Row
from benchmarks.problems import long_jobs
from mcfusion_core.limits import MAX_DRAW_VALUES, MAX_DRAWS

_CORES = (10, 100, 1_000)
_WATCHED_SECONDS = 15


class _Load(NamedTuple):
    seconds: dict[str, float]
    """CPU time for each draw, by sort of process."""
    batches: float
    """In the whole job."""
    shards: int


def projection() -> Iterator[Row]:
    for name, problem, job in long_jobs():
        draws = min(MAX_DRAWS, MAX_DRAW_VALUES // len(problem.truth))
        largest = job | {"draws": draws, "seed": 1, "max_seconds": 1e6}
        (seconds, batches, shards), _ = in_fresh_process(_watch, largest, pinned=False)
        work, serial = seconds["ray::Worker"], max(seconds["ray::Coordinator"], seconds["driver"])
        # Only a shard's owner can evaluate it.
        usable = min(work / serial, batches, shards if problem.pooled else batches)
        yield {
            "work": name,
            "workers, µs": work * 1e6,
            "coordinator, µs": seconds["ray::Coordinator"] * 1e6,
            "driver, µs": seconds["driver"] * 1e6,
            "cores carried": round(work / serial),
        } | {
            f"projected draws a second, {cores:,} cores": _rough(min(cores, usable) / work)
            for cores in _CORES
        }


def _rough(value: float) -> int:
    return int(float(f"{value:.2g}"))


def _watch(job: Job) -> _Load:
    """From the job's first batch, until it is cancelled."""
    from mcfusion_coordinator.cluster import connect
    from mcfusion_coordinator.run.journal import Journal
    from mcfusion_coordinator.run.progress import Progress
    from mcfusion_core.job.parsing import parse_job
    from mcfusion_workers.io.access import Access

    readings: list[tuple[int, float, Counter[str]]] = []
    cancel = threading.Event()

    def read(progress: Progress) -> None:
        if not readings and progress.draws:
            readings.append((progress.draws, time.monotonic(), _cpu_seconds()))
        elif readings and time.monotonic() > readings[0][1] + _WATCHED_SECONDS:
            readings.append((progress.draws, time.monotonic(), _cpu_seconds()))
            cancel.set()

    with TemporaryDirectory() as folder, connect() as cluster:
        journal = Journal(folder)
        summary = cluster.run(parse_job(job), Access(Path()), journal, read, cancel)
    (first, _, before), (last, _, after) = readings[:2]
    seconds = {role: (after[role] - before[role]) / (last - first) for role in after}
    batches = job["draws"] * journal.position.batches / summary.draws
    return _Load(seconds, batches, len(summary.sub_posteriors))


def _cpu_seconds() -> Counter[str]:
    used = Counter({"driver": time.process_time()})
    for child in psutil.Process().children(recursive=True):
        used[child.name().partition(".")[0]] += sum(child.cpu_times()[:2])
    return used
