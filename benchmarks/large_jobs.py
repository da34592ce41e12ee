"""Logistic and Cox regressions on many simulated rows, beside both peers."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import nuts
from benchmarks.measuring import in_fresh_process
from benchmarks.pages import Cells, Row, find_row
from benchmarks.peers import gain, method_row, peer_rows
from benchmarks.problems import PRIOR_SD, Workload, synthetic
from benchmarks.publishing import Headline

_SITES, _PATIENTS, _DRAWS = 20, 100_000, 100_000
_EFFORT = nuts.Effort(draws=400, warm_up=100)


def table() -> Iterator[Row]:
    with nuts.started() as peers:
        with synthetic(200_000, 10, 16) as problem:
            work = "logistic, 200,000 rows, d = 10"
            yield method_row(work, problem, "consensus", 10_000)
            yield from _beside(peers, work, problem)
        with _cohort(_PATIENTS) as problem:
            yield from _beside(peers, _title(_PATIENTS), problem)
    with _cohort(4 * _PATIENTS) as problem:
        yield method_row(_title(4 * _PATIENTS), problem, "envelope", _DRAWS)


def headline(rows: list[Cells]) -> Headline:
    work = _title(_PATIENTS)
    exact = find_row(rows, work=work, method="envelope")
    return Headline(
        f"A Cox model of {_PATIENTS:,} patients at {_SITES} sites, on one core",
        f"{exact['effective draws']} exact draws in {exact['seconds']} s, reading included. The "
        f"faster NUTS costs {gain(rows, work, 'envelope'):,.0f} times as much an effective draw",
    )


def _title(patients: int) -> str:
    return f"Cox, {patients:,} patients"


def _beside(peers: nuts.Peers, work: str, problem: Workload) -> Iterator[Row]:
    yield method_row(work, problem, "envelope", _DRAWS)
    yield from peer_rows(work, problem, peers.run(nuts.regression, problem.entry, _EFFORT))


@contextmanager
def _cohort(patients: int) -> Iterator[Workload]:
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
        entry = {"kind": "regression", "family": "cox", "formula": formula}
        entry |= {"data": f"{folder}/*.parquet", "prior": {"sd": PRIOR_SD}}
        yield Workload(entry, in_fresh_process(_normal_approximation, entry, pinned=False)[0])


def _normal_approximation(entry: dict[str, Any]) -> dict[str, tuple[float, float]]:
    from benchmarks.chains import at_mode

    found = at_mode(*nuts.regression(entry))
    moments = zip(found.centre, np.linalg.norm(found.root, axis=1), strict=True)
    return dict(zip(found.target.names, moments, strict=True))
