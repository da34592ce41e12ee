"""The jobs that are measured, each with a truth that does not come from mcfusion."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from scipy import special, stats

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.results.document import Summary

PRIOR_SD = 2.5
AS_PRINTED = {"method": "bm", "T": 1, "precondition": False}
FLIGHTS_FORMULA = "late ~ distance + hour + origin + carrier"
WELLS_FORMULA = "switched ~ arsenic + distance"
DATA = Path(__file__).parents[1] / "examples" / "data"


@dataclass(frozen=True)
class Pooled:
    """A logistic regression's rows in one place, with identical ones merged."""

    design: Matrix
    trials: Vector
    events: Vector


@dataclass(frozen=True)
class Workload:
    entry: Mapping[str, Any]
    truth: Mapping[str, tuple[float, float]]
    """Each parameter's mean and sd."""
    pooled: Pooled | None = None

    def job(self, draws: int, **settings: Any) -> dict[str, Any]:
        return {"sub_posteriors": [self.entry], "draws": draws, **settings}

    def error(self, summary: Summary) -> float:
        """The largest error in a mean or an sd, in true sds."""
        found = [summary.parameters[name] for name in self.truth]
        return self.error_of(np.array([(x.mean, x.sd) for x in found]))

    def error_of(self, moments: Matrix) -> float:
        truth = np.array(list(self.truth.values()))
        return float((np.abs(moments - truth) / truth[:, 1:]).max())


def quartic(copies: int, d: int = 1) -> Workload:
    """exp(−x⁴/2) in each of d parameters, as the product of equal factors."""
    names = [f"x{j}" for j in range(d)]
    text = f"-({' + '.join(f'{name}^4' for name in names)}) / {2 * copies}"
    truth = dict.fromkeys(names, (0.0, stats.gennorm(4, scale=2**0.25).std()))
    return Workload({"kind": "density", "log_density": text, "copies": copies}, truth)


def normal(copies: int, d: int) -> Workload:
    args = {"mean": [0] * d, "cov": (copies * (np.eye(d) + 1) / 2).tolist()}
    entry = {"kind": "distribution", "family": "multivariate_normal", "args": args}
    names = [f"x{j}" for j in range(d)]
    return Workload(
        entry | {"copies": copies, "parameters": names}, dict.fromkeys(names, (0.0, 1.0))
    )


@cache
def flights() -> Workload:
    return _logistic_table(DATA / "flights.parquet", FLIGHTS_FORMULA, 200_000, split_by="month")


def wells() -> Workload:
    """The model of `make demo`."""
    return _logistic_table(DATA / "wells.csv", WELLS_FORMULA, 50_000, shards=4)


def _logistic_table(path: Path, formula: str, points: int, **keys: Any) -> Workload:
    read = pd.read_csv if path.suffix == ".csv" else pd.read_parquet
    outcome, design = formulaic.model_matrix(formula, read(path))
    rows, index = np.unique(design.to_numpy(float), axis=0, return_inverse=True)
    pooled = Pooled(
        rows, np.bincount(index) * 1.0, np.bincount(index, outcome.to_numpy(float)[:, 0])
    )
    return _logistic(
        pooled,
        list(design),
        _weighted_moments(pooled, points),
        formula=formula,
        data=str(path),
        **keys,
    )


@contextmanager
def synthetic(rows: int, d: int, shards: int) -> Iterator[Workload]:
    """Distinct rows of normal predictors, in one Parquet file for each shard."""
    generator, names = np.random.default_rng(0), [f"x{j}" for j in range(1, d)]
    design = generator.standard_normal((rows, d))
    design[:, 0] = 1
    chance = special.expit(design @ (generator.standard_normal(d) / np.sqrt(d)))
    events = (generator.random(rows) < chance).astype(np.int8)
    with TemporaryDirectory() as folder:
        for shard in range(shards):
            table = pd.DataFrame(design[shard::shards, 1:], columns=names)
            table.assign(y=events[shard::shards]).to_parquet(f"{folder}/{shard:04}.parquet")
        pooled, formula = Pooled(design, np.ones(rows), events * 1.0), f"y ~ {' + '.join(names)}"
        moments, data = _expanded_moments(pooled), f"{folder}/*.parquet"
        yield _logistic(pooled, ["Intercept", *names], moments, formula=formula, data=data)


def long_jobs() -> Iterator[tuple[str, Workload, dict[str, Any]]]:
    """Each takes about 15 seconds on one core."""
    for name, problem, draws, settings in (
        ("quartic, T = 1", quartic(4), 3_500_000, AS_PRINTED),
        ("quartic, C = 32, up a tree", quartic(32), 110_000, {"method": "bm"}),
        ("flights, 12 shards", flights(), 2_000_000, {}),
    ):
        yield name, problem, problem.job(draws, **settings)


def _logistic(
    pooled: Pooled, names: list[str], moments: tuple[Vector, Vector], **keys: Any
) -> Workload:
    entry = {"kind": "regression", "family": "bernoulli", **keys}
    truth = dict(zip(names, zip(*moments, strict=True), strict=True))
    return Workload(entry | {"prior": {"sd": PRIOR_SD}}, truth, pooled)


def _laplace(pooled: Pooled) -> tuple[Vector, Matrix]:
    """The mode and the inverse Hessian."""
    x, d = pooled.design, pooled.design.shape[1]
    mode = np.zeros(d)
    for _ in range(8):
        p = special.expit(x @ mode)
        spread = np.linalg.inv((x.T * (pooled.trials * p * (1 - p))) @ x + np.eye(d) / PRIOR_SD**2)
        mode += spread @ ((pooled.events - pooled.trials * p) @ x - mode / PRIOR_SD**2)
    return mode, spread


def _expanded_moments(pooled: Pooled) -> tuple[Vector, Vector]:
    """By Laplace's expansion, which on a large table is closer than importance sampling can get."""
    mode, spread = _laplace(pooled)
    x, p = pooled.design, special.expit(pooled.design @ mode)
    skews = pooled.trials * p * (1 - p) * (1 - 2 * p) * np.einsum("ij,ij->i", x @ spread, x)
    return mode - spread @ (skews @ x) / 2, np.sqrt(np.diag(spread))


def _weighted_moments(pooled: Pooled, count: int) -> tuple[Vector, Vector]:
    """By importance sampling, with so many points."""
    proposal = stats.multivariate_t(*_laplace(pooled), df=30, seed=0)
    points = proposal.rvs(count)
    log_weights = -proposal.logpdf(points) - (points**2).sum(1) / (2 * PRIOR_SD**2)
    for first in range(0, len(points), 100):
        eta = points[first : first + 100] @ pooled.design.T
        log_weights[first : first + 100] += (
            eta @ pooled.events - np.log1p(np.exp(eta)) @ pooled.trials
        )
    weights = special.softmax(log_weights)
    mean = weights @ points
    return mean, np.sqrt(weights @ (points - mean) ** 2)
