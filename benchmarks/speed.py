"""The cost of an exact draw, the gain from Ray, and start-up."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import measure, median_of
from benchmarks.pages import Cells, Row, find_row
from benchmarks.problems import AS_PRINTED, flights, long_jobs, quartic, synthetic, wells
from benchmarks.publishing import Headline

_PAPER = "quartic, C = 4, T = 1, as in the paper"

# Ray with the settings that keep it on this machine, and nothing else of ours.
_BARE_RAY = """
import os, pathlib, sys
pathlib.Path(sys.argv[1], "ray_bootstrap_config.yaml").write_text("{}")
os.environ.update(HOME=sys.argv[1], RAY_USAGE_STATS_ENABLED="0")
os.environ.update(RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0")
import ray
ray.init(address="local", include_dashboard=False)
"""


def costs() -> Iterator[Row]:
    for name, problem, draws, settings in (
        (_PAPER, quartic(4), 100_000, AS_PRINTED),
        ("quartic, C = 4, tuned", quartic(4), 1_000_000, {"method": "bm"}),
        ("quartic, C = 32, up a tree", quartic(32), 10_000, {"method": "bm"}),
        ("wells by `bm`, as in `make demo`", wells(), 4_000, {"method": "bm"}),
        ("flights, 12 shards, reading included", flights(), 100_000, {}),
    ):
        run = median_of(3, problem.job(draws, **settings))
        yield {
            "work": name,
            "draws": draws,
            "seconds": run.seconds,
            "unit, ns": run.unit * 1e9,
            "units a draw": run.units_per_draw,
            "error": problem.error(run.summary),
        }


def quartic_headline(rows: list[Cells]) -> Headline:
    row = find_row(rows, work=_PAPER)
    return Headline(
        "The paper's first example, as printed, on one core",
        f"{row['draws']} exact draws in {row['seconds']} s",
    )


def passes() -> Iterator[Row]:
    for d in (10, 50):
        with synthetic(200_000, d, 16) as problem:
            run = measure(problem.job(10_000))
        yield {
            "d": d,
            "passes a draw": run.count("data_passes") / run.count("accepted"),
            "seconds for 10,000 draws": run.seconds,
            "error": problem.error(run.summary),
        }


def on_ray() -> Iterator[Row]:
    for name, problem, job in long_jobs():
        # In turn, since a shared machine's speed drifts.
        pairs = [(measure(job), measure(job, ray=True)) for _ in range(3)]
        for alone, spread in pairs:
            assert alone.summary.parameters == spread.summary.parameters, "the draws differ"
        alone, spread = sorted(pairs, key=lambda pair: pair[0].seconds / pair[1].seconds)[1]
        yield {
            "work": name,
            "draws": job["draws"],
            "one core in-process, s": alone.seconds,
            "Ray, s": spread.seconds,
            "times as fast": alone.seconds / spread.seconds,
            "error": problem.error(spread.summary),
        }


def startup() -> Iterator[Row]:
    program = [sys.executable, "-m", "mcfusion"]
    with TemporaryDirectory() as folder:
        job = Path(folder, "job.json")
        job.write_text(json.dumps(quartic(4).job(1_000, method="bm")))
        small = [*program, "run", str(job), "--out", f"{folder}/out"]
        commands = {
            "`mcfusion --help`": [*program, "--help"],
            "a bare `ray.init`": [sys.executable, "-c", _BARE_RAY, folder],
            "a small `mcfusion run`, report included": small,
            "the same with `--local`": [*small, "--local"],
        }
        # In turns, so that a slow spell of the machine falls on all alike.
        turns = [list(map(_time, commands.values())) for _ in range(5)]
    for name, times in zip(commands, zip(*turns, strict=True), strict=True):
        yield {"command": name, "median, s": statistics.median(times), "fastest, s": min(times)}


def _time(command: list[str]) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - began
