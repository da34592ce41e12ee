"""Rows that set a method or a peer against a truth, and the table of consensus."""

import math
from collections.abc import Iterator

from benchmarks.measuring import measure
from benchmarks.nuts import NutsRun
from benchmarks.pages import Cells, Row, find_row, number
from benchmarks.problems import Workload, flights, quartic
from benchmarks.publishing import Headline

_FLIGHTS = "flights, 12 months"
_COST = "units an effective draw"
_PEERS = ("NumPyro", "nutpie")


def beside_consensus() -> Iterator[Row]:
    for method in ("bm", "consensus"):
        yield method_row("quartic, C = 4", quartic(4), method, 100_000)
    for method, draws in (("envelope", 100_000), ("smc", 10_000), ("consensus", 10_000)):
        yield method_row(_FLIGHTS, flights(), method, draws)


def flights_headline(rows: list[Cells]) -> Headline:
    exact, consensus = (find_row(rows, work=_FLIGHTS, method=x) for x in ("envelope", "consensus"))
    return Headline(
        "327,346 flights in 12 shards, 20 coefficients, on one core",
        f"{exact['effective draws']} exact draws in {exact['seconds']} s, reading included. "
        f"Consensus is off by up to {consensus['error']} standard deviations",
    )


def method_row(work: str, problem: Workload, method: str, draws: int) -> Row:
    """Runs one of mcfusion's methods, or `auto`."""
    run = measure(problem.job(draws, method=method))
    figures = _figures(run.effective_draws, run.seconds, run.unit, problem.error(run.summary))
    return {
        "work": work,
        "method": run.summary.method,
        "guarantee": run.summary.guarantee,
    } | figures


def peer_rows(work: str, problem: Workload, runs: list[NutsRun]) -> Iterator[Row]:
    for run in runs:
        guarantee = f"{run.divergences:,} divergences" if run.divergences else "consistent"
        error = problem.error_of(run.moments[[run.names.index(name) for name in problem.truth]])
        figures = _figures(run.effective_draws, run.seconds, run.unit, error)
        yield {"work": work, "method": run.sampler, "guarantee": guarantee} | figures


def gain(rows: list[Cells], work: str, method: str) -> float:
    """How many times this method's cost an effective draw of the faster peer has, as published."""
    ours, *peers = (number(find_row(rows, work=work, method=x)[_COST]) for x in (method, *_PEERS))
    return min(peers) / ours


def _figures(effective: float, seconds: float, unit: float, error: float) -> dict[str, float]:
    return {
        "effective draws": round(effective),
        "seconds": seconds,
        _COST: seconds / effective / unit,
        "error": error,
        "noise": 1 / math.sqrt(effective),
    }
