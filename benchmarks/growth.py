"""How time and memory grow, and how far the bridges reach."""

from collections.abc import Iterator

from benchmarks.measuring import Measurement, measure
from benchmarks.pages import Cells, Row, number
from benchmarks.problems import Workload, normal, quartic, synthetic
from benchmarks.publishing import Headline
from mcfusion_core.errors import FusionError, InvalidInput

_REACH_DRAWS, _REACH_SECONDS = 1_000, 20
_BIG_DRAWS, _BIG_FILES = 1_000, 128


def growth() -> Iterator[Row]:
    base = {"rows": 100_000, "C": 8, "d": 10, "draws": 10_000}
    changes = [("rows", 1_000_000), ("C", 80), ("C", 800), ("d", 4), ("d", 40)]
    for change in [{}, *({key: n} for key, n in [*changes, ("draws", 1_000_000)])]:
        size = base | change
        with synthetic(size["rows"], size["d"], size["C"]) as problem:
            yield size | _figures(problem, measure(problem.job(size["draws"]), memory=True))


def big_data() -> Iterator[Row]:
    for rows in (1_000_000, 10_000_000):
        with synthetic(rows, 10, _BIG_FILES) as problem:
            run = measure(problem.job(_BIG_DRAWS), ray=True, memory=True)
        assert run.summary.guarantee == "exact"
        yield {"rows": rows, "start-up, s": run.summary.seconds.startup} | _figures(problem, run)


def big_data_headline(rows: list[Cells]) -> Headline:
    row = rows[-1]
    return Headline(
        f"{row['rows']} rows in {_BIG_FILES} Parquet files, on Ray",
        f"{_BIG_DRAWS:,} exact draws in {row['seconds']} s and "
        f"{number(row['peak MB']) / 1024:.1f} GiB",
    )


def _figures(problem: Workload, run: Measurement) -> dict[str, float]:
    return {"seconds": run.seconds, "peak MB": run.megabytes, "error": problem.error(run.summary)}


def reach() -> Iterator[Row]:
    for name, family in (("quartic", quartic), ("correlated normal", normal)):
        for method in ("bm", "ou"):
            for copies in (2, 4, 16, 64):
                cells, within = {}, True
                for d in (1, 2, 4, 8, 16):
                    seconds = _seconds(family(copies, d), method) if within else None
                    within, cells[f"d = {d}"] = seconds is not None, seconds or "–"
                yield {"factors": name, "method": method, "C": copies} | cells


def _seconds(problem: Workload, method: str) -> float | None:
    try:
        run = measure(problem.job(_REACH_DRAWS, method=method, max_seconds=_REACH_SECONDS))
    except InvalidInput:
        return None
    except FusionError as error:
        if "max_seconds" not in str(error):
            raise
        return None
    if not run.summary.complete:
        return None
    assert problem.error(run.summary) < 5 / _REACH_DRAWS**0.5, "a fast answer must be right too"
    return run.seconds
