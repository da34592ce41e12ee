"""NUTS on the pooled rows, and consensus, beside exact Fusion."""

import math
from collections.abc import Iterator

from benchmarks.measuring import measure
from benchmarks.nuts import NutsRun, NutsTarget, run_nuts
from benchmarks.pages import Cells, Row, find_row, number
from benchmarks.problems import PRIOR_SD, Pooled, Workload, flights, laplace, quartic, synthetic
from benchmarks.publishing import Headline

_FLIGHTS = "flights, 12 months"
_COST = "units an effective draw"


def beside_us() -> Iterator[Row]:
    for method in ("bm", "consensus"):
        yield method_row("quartic, C = 4", quartic(4), method, 100_000)
    methods = {"envelope": 100_000, "smc": 10_000, "consensus": 10_000}
    yield from _logistic_rows(_FLIGHTS, flights(), methods, nuts_draws=20_000)
    with synthetic(200_000, 10, 16) as problem:
        methods = {"envelope": 100_000, "consensus": 10_000}
        yield from _logistic_rows("200,000 rows, d = 10", problem, methods, nuts_draws=2_000)


def flights_headline(rows: list[Cells]) -> Headline:
    exact, nuts, consensus = (
        find_row(rows, work=_FLIGHTS, method=method) for method in ("envelope", "NUTS", "consensus")
    )
    return Headline(
        "327,346 flights in 12 shards, 20 coefficients, on one core",
        f"{exact['effective draws']} exact draws in {exact['seconds']} s, reading included. "
        f"NUTS on the pooled rows costs {cost_ratio(nuts, exact):,.0f} times as much for each "
        f"effective draw. Consensus is off by up to {consensus['error']} standard deviations",
    )


def method_row(work: str, problem: Workload, method: str, draws: int) -> Row:
    """Runs one of mcfusion's methods."""
    run = measure(problem.job(draws, method=method))
    effective = min(one.ess for one in run.summary.parameters.values())
    figures = _figures(effective, run.seconds, run.unit, problem.error(run.summary))
    return {"work": work, "method": method, "guarantee": run.summary.guarantee} | figures


def nuts_row(work: str, problem: Workload, run: NutsRun) -> Row:
    """The run must report the parameters of `problem.truth`, in that order."""
    guarantee = f"{run.divergences:,} divergences" if run.divergences else "consistent"
    figures = _figures(run.effective_draws, run.seconds, run.unit, problem.error_of(run.moments))
    return {"work": work, "method": "NUTS", "guarantee": guarantee} | figures


def cost_ratio(row: Cells, baseline: Cells) -> float:
    """How many times the baseline's cost an effective draw has in this published row."""
    return number(row[_COST]) / number(baseline[_COST])


def _figures(effective: float, seconds: float, unit: float, error: float) -> dict[str, float]:
    return {
        "effective draws": round(effective),
        "seconds": seconds,
        _COST: seconds / effective / unit,
        "error": error,
        "noise": 1 / math.sqrt(effective),
    }


def _logistic_rows(
    work: str, problem: Workload, methods: dict[str, int], nuts_draws: int
) -> Iterator[Row]:
    for method, draws in methods.items():
        yield method_row(work, problem, method, draws)
    yield nuts_row(work, problem, run_nuts(_logistic_target, problem.pooled, draws=nuts_draws))


def _logistic_target(pooled: Pooled) -> NutsTarget:
    """NUTS at its best: merged rows, and the dense mass matrix of the mode."""
    import jax

    mode, covariance = laplace(pooled)
    design, trials, events = map(jax.device_put, (pooled.design, pooled.trials, pooled.events))

    def potential(beta: jax.Array) -> jax.Array:
        eta = design @ beta
        return trials @ jax.nn.softplus(eta) - events @ eta + beta @ beta / (2 * PRIOR_SD**2)

    return NutsTarget(potential, mode, covariance)
