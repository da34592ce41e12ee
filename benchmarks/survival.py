"""Cox regression beside NUTS on the same partial likelihood."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.measuring import in_fresh_process
from benchmarks.nuts import NutsTarget, run_nuts
from benchmarks.pages import ROOT, Cells, Row, find_row
from benchmarks.peers import cost_ratio, method_row, nuts_row
from benchmarks.problems import PRIOR_SD, Workload
from benchmarks.publishing import Headline
from mcfusion_core.numerics.arrays import Matrix, Vector

_SITES = 20
_PATIENTS = 100_000
_DRAWS = 100_000
# From here on the normal approximation is closer to the truth than importance sampling can get.
_NORMAL_ROWS = 10_000


@dataclass(frozen=True)
class Cohort:
    entry: dict[str, Any]
    covariates: list[str]
    patients: pd.DataFrame
    """Pooled, with the columns `site`, `time` and `event` besides."""


def beside_nuts() -> Iterator[Row]:
    yield from _rows("lung, 226 patients", _lung(), nuts_draws=20_000)
    for patients, nuts_draws in ((_PATIENTS, 1_000), (4 * _PATIENTS, 0)):
        with _simulated(patients) as cohort:
            yield from _rows(_title(patients), cohort, nuts_draws)


def headline(rows: list[Cells]) -> Headline:
    exact, nuts = (find_row(rows, work=_title(_PATIENTS), method=x) for x in ("envelope", "NUTS"))
    return Headline(
        f"A Cox model of {_title(_PATIENTS)}, on one core",
        f"{exact['effective draws']} exact draws in {exact['seconds']} s, reading included. NUTS "
        f"costs {cost_ratio(nuts, exact):,.0f} times as much for each effective draw",
    )


def _title(patients: int) -> str:
    return f"{patients:,} patients at {_SITES} sites"


def _rows(work: str, cohort: Cohort, nuts_draws: int) -> Iterator[Row]:
    (mode, covariance, moments), _ = in_fresh_process(_solve, cohort, pinned=False)
    entry = {"kind": "regression", "family": "cox", "prior": {"sd": PRIOR_SD}} | cohort.entry
    problem = Workload(entry, dict(zip(cohort.covariates, map(tuple, moments), strict=True)))
    yield method_row(work, problem, "envelope", _DRAWS)
    if nuts_draws:
        yield nuts_row(work, problem, run_nuts(_target, cohort, mode, covariance, draws=nuts_draws))


def _lung() -> Cohort:
    path = ROOT / "examples" / "data" / "lung.csv"
    formula = "Surv(time, status == 2) ~ age + sex + `ph.ecog` + strata(inst)"
    table = pd.read_csv(path).dropna()
    patients = table.assign(site=table.inst, event=table.status == 2)
    entry = {"formula": formula, "data": str(path), "shards": 3}
    return Cohort(entry, ["age", "sex", "ph.ecog"], patients)


@contextmanager
def _simulated(patients: int) -> Iterator[Cohort]:
    """Five covariates, a baseline hazard for each site, and times in whole days, so with ties."""
    generator, names = np.random.default_rng(0), [f"x{j}" for j in range(1, 6)]
    design, site = generator.standard_normal((patients, 5)), np.arange(patients) % _SITES
    design[:, :2] = design[:, :2] > 0.5
    hazard = np.exp(design @ [0.5, -0.3, 0.3, 0.1, 0] + generator.normal(0, 0.3, _SITES)[site])
    death, leaving = generator.exponential(1_000 / hazard), generator.uniform(0, 3_650, patients)
    table = pd.DataFrame(design, columns=names).assign(
        site=site, time=np.ceil(np.minimum(death, leaving)), event=(death < leaving).astype(int)
    )
    with TemporaryDirectory() as folder:
        for number, own in table.groupby("site"):
            own.to_parquet(f"{folder}/{number:02}.parquet")
        formula = f"Surv(time, event) ~ {' + '.join(names)} + strata(site)"
        yield Cohort({"formula": formula, "data": f"{folder}/*.parquet"}, names, table)


def _potential(cohort: Cohort) -> Callable[[Any], Any]:
    """Efron's rule by one running total, over rows sorted beforehand. It uses none of mcfusion."""
    import jax.numpy as jnp

    table = cohort.patients.sort_values(["site", "time", "event"], ascending=[True, False, True])
    table = table.assign(row=np.arange(len(table)))
    table["opening"] = table.groupby("site").row.transform("min")
    events = table[table.event == 1]
    tied = events.groupby(["site", "time"]).row
    opening, first, last = (
        np.asarray(x) for x in (events.opening, tied.transform("min"), tied.transform("max") + 1)
    )
    share = (last - events.row.to_numpy()) / (last - first)
    centred = (table[cohort.covariates] - table[cohort.covariates].mean()).to_numpy()
    design, score = jnp.asarray(centred), centred[events.row].sum(0)

    def potential(beta: Any) -> Any:
        totals = jnp.cumulative_sum(jnp.exp(design @ beta), include_initial=True)
        at_risk = (1 - share) * totals[first] + share * totals[last] - totals[opening]
        return jnp.log(at_risk).sum() - score @ beta + beta @ beta / (2 * PRIOR_SD**2)

    return potential


def _target(cohort: Cohort, mode: Vector, covariance: Matrix) -> NutsTarget:
    return NutsTarget(_potential(cohort), mode, covariance)


def _solve(cohort: Cohort) -> tuple[Vector, Matrix, Matrix]:
    """The mode, the inverse Hessian there, and each coefficient's mean and sd."""
    import jax

    jax.config.update("jax_enable_x64", True)  # type: ignore[no-untyped-call]
    potential, mode = _potential(cohort), np.zeros(len(cohort.covariates))
    gradient, hessian = jax.jit(jax.grad(potential)), jax.jit(jax.hessian(potential))
    for _ in range(8):
        covariance = np.linalg.inv(hessian(mode))
        mode = mode - covariance @ np.asarray(gradient(mode))
    if len(cohort.patients) >= _NORMAL_ROWS:
        return mode, covariance, np.column_stack([mode, np.sqrt(np.diag(covariance))])
    proposal = stats.multivariate_t(mode, covariance, df=30, seed=0)
    points = proposal.rvs(400_000)
    depths = np.asarray(jax.lax.map(potential, points, batch_size=1_000))
    weights = special.softmax(-depths - proposal.logpdf(points))
    mean = weights @ points
    return mode, covariance, np.column_stack([mean, np.sqrt(weights @ (points - mean) ** 2)])
