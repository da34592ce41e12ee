"""What one coordinator can carry, and from that a projection to larger clusters."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from benchmarks.measuring import Job, in_fresh_process
from benchmarks.pages import Row
from benchmarks.problems import long_jobs

_CORES = (10, 100, 1_000)


def projection() -> Iterator[Row]:
    for name, problem, job in long_jobs():
        (costs, shards), _ = in_fresh_process(_cpu_seconds_per_draw, job, pinned=False)
        work, serial = costs["ray::Worker"], max(costs["ray::Coordinator"], costs["driver"])
        # Only a shard's owner can evaluate it.
        owners = shards if problem.pooled else max(_CORES)
        yield {
            "work": name,
            "workers, µs a draw": work * 1e6,
            "coordinator, µs": costs["ray::Coordinator"] * 1e6,
            "driver, µs": costs["driver"] * 1e6,
            "cores carried": round(work / serial),
        } | {
            f"projected draws/s, {cores:,} cores": int(
                float(f"{min(min(cores, owners) / work, 1 / serial):.2g}")
            )
            for cores in _CORES
        }


def _cpu_seconds_per_draw(job: Job) -> tuple[dict[str, float], int]:
    """Of each sort of process, from the first batch to the last but one. Also gives C."""
    from mcfusion_coordinator.cluster import connect
    from mcfusion_coordinator.journal import Journal
    from mcfusion_coordinator.progress import Progress
    from mcfusion_core.job.parsing import parse_job
    from mcfusion_workers.access import Access

    roles, readings = {psutil.Process(): "driver"}, []

    def read(progress: Progress) -> None:
        if not 0 < progress.draws < progress.target:
            return
        if not readings:
            children = psutil.Process().children(recursive=True)
            roles.update({child: child.cmdline()[0].partition(".")[0] for child in children})
        used = Counter[str]()
        for process, role in roles.items():
            used[role] += sum(process.cpu_times()[:2])
        readings.append((progress.draws, used))

    with TemporaryDirectory() as folder, connect() as cluster:
        summary = cluster.run(parse_job({"seed": 1, **job}), Access(Path()), Journal(folder), read)
    (first, before), (last, after) = readings[0], readings[-1]
    costs = {role: (after[role] - before[role]) / (last - first) for role in after}
    return costs, len(summary.sub_posteriors)
