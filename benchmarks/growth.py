"""How time and memory grow, and how far the bridges reach."""

from collections.abc import Iterator

from benchmarks.measuring import fuse_here, in_fresh_process, measure
from benchmarks.pages import Row
from benchmarks.problems import Workload, normal, quartic, synthetic
from mcfusion_core.errors import FusionError, InvalidInput

_REACH_DRAWS, _REACH_SECONDS = 1_000, 10


def growth() -> Iterator[Row]:
    base = {"rows": 100_000, "C": 8, "d": 10, "draws": 10_000}
    changes = [("rows", 1_000_000), ("C", 80), ("C", 800), ("d", 4), ("d", 40)]
    for change in [{}, *({key: n} for key, n in [*changes, ("draws", 1_000_000)])]:
        size = base | change
        with synthetic(size["rows"], size["d"], size["C"]) as problem:
            run = measure(problem.job(size["draws"]), memory=True)
        error = problem.error(run.summary)
        yield size | {"seconds": run.seconds, "peak MB": run.megabytes, "error": error}


def reach() -> list[Row]:
    """All in one process, since starting one takes longer than most of these jobs."""
    return in_fresh_process(_reach, pinned=True)[0]


def _reach() -> list[Row]:
    rows: list[Row] = []
    for name, family in (("quartic", quartic), ("correlated normal", normal)):
        for method in ("bm", "ou"):
            for copies in (2, 4, 16, 64):
                cells, within = {}, True
                for d in (1, 2, 4, 8, 16):
                    seconds = _seconds(family(copies, d), method) if within else None
                    within, cells[f"d = {d}"] = seconds is not None, seconds or "–"
                rows.append({"factors": name, "method": method, "C": copies} | cells)
    return rows


def _seconds(problem: Workload, method: str) -> float | None:
    try:
        summary = fuse_here(problem.job(_REACH_DRAWS, method=method, max_seconds=_REACH_SECONDS))
    except InvalidInput:
        return None
    except FusionError as error:
        if "max_seconds" not in str(error):
            raise
        return None
    if not summary.complete:
        return None
    assert problem.error(summary) < 5 / _REACH_DRAWS**0.5, "a fast answer must be right too"
    return summary.seconds.sampling
