"""A typed likelihood, of a saturation curve: beside both peers, and on a million rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from benchmarks import nuts
from benchmarks.measuring import measure, median_of
from benchmarks.pages import Row
from benchmarks.problems import DATA, Workload

_DRAWS = 10_000
_PUROMYCIN = DATA / "puromycin.csv"
_PRIOR_SCALES = {"top": 500, "half": 1, "sigma": 50}
_NAMES, _SCALES = list(_PRIOR_SCALES), np.array([*_PRIOR_SCALES.values()])
_TYPICAL = np.array([210, 0.065, 12])


@dataclass(frozen=True)
class _Curve(Workload):
    def job(self, draws: int, **settings: Any) -> dict[str, Any]:
        squares = " + ".join(f"({name}/{scale})^2" for name, scale in _PRIOR_SCALES.items())
        prior = {"log_density": f"-({squares})/2", "included": "none"}
        parameters = {name: {"lower": 0} for name in _NAMES}
        return super().job(draws, parameters=parameters, prior=prior, **settings)


def beside_nuts() -> Iterator[Row]:
    problem = _Curve(_entry(_PUROMYCIN, shards=3), _by_grid(pd.read_csv(_PUROMYCIN)))
    with nuts.started() as peers:
        runs = peers.run(_targets, _PUROMYCIN, nuts.Effort())
    for draws in (_DRAWS, 10 * _DRAWS):
        ours = median_of(3, problem.job(draws))
        yield nuts.compared(ours, runs) | {"error": problem.error(ours.summary)}


def on_many_rows(count: int = 1_000_000) -> Iterator[Row]:
    generator = np.random.default_rng(1)
    conc = generator.uniform(0.02, 1.1, count)
    rate = generator.normal(_mean(conc, *_TYPICAL[:2]), _TYPICAL[2])
    # With so many rows, least squares give the posterior.
    curve, covariance = optimize.curve_fit(_mean, conc, rate, _TYPICAL[:2])
    sigma = float(np.std(rate - _mean(conc, *curve)))
    sds = [*np.sqrt(np.diag(covariance)), sigma / np.sqrt(2 * count)]
    truth = dict(zip(_NAMES, zip([*curve, sigma], sds, strict=True), strict=True))
    with TemporaryDirectory() as folder:
        pd.DataFrame({"conc": conc, "rate": rate}).to_parquet(path := Path(folder, "rows.parquet"))
        problem = _Curve(_entry(path, shards=4), truth)
        run = measure(problem.job(_DRAWS), memory=True)
    yield {
        "rows": count,
        "draws": run.summary.draws,
        "effective draws": round(run.effective_draws),
        "seconds": run.seconds,
        "peak MB": run.megabytes,
        "error": problem.error(run.summary),
    }


def _entry(path: Path, shards: int) -> dict[str, Any]:
    text = "normal_lpdf(rate, top * conc / (half + conc), sigma)"
    return {"kind": "likelihood", "data": str(path), "shards": shards, "log_likelihood": text}


def _mean(conc: Any, top: Any, half: Any) -> Any:
    return top * conc / (half + conc)


def _by_grid(rows: pd.DataFrame) -> dict[str, tuple[float, float]]:
    axes = np.linspace(150, 290, 70), np.linspace(0.002, 0.25, 90), np.linspace(4, 60, 80)
    top, half, sigma = grid = np.array(np.meshgrid(*axes))
    squares = sum((row.rate - _mean(row.conc, top, half)) ** 2 for row in rows.itertuples())
    squares = squares / sigma**2 + ((grid.T / _SCALES) ** 2).T.sum(0)
    weights = special.softmax(-squares / 2 - len(rows) * np.log(sigma))
    means = [float((weights * x).sum()) for x in grid]
    sds = [float((weights * (x - m) ** 2).sum()) ** 0.5 for x, m in zip(grid, means, strict=True)]
    return dict(zip(_NAMES, zip(means, sds, strict=True), strict=True))


def _targets(path: Path) -> list[nuts.Target]:
    import jax.numpy as jnp

    conc, rate = pd.read_csv(path)[["conc", "rate"]].to_numpy().T

    def potential(logs: Any) -> Any:
        top, half, sigma = values = jnp.exp(logs)
        errors, scaled = (rate - _mean(conc, top, half)) / sigma, values / _SCALES
        return (errors @ errors + scaled @ scaled) / 2 + len(rate) * logs[2] - logs.sum()

    return [nuts.Target(potential, np.log(_TYPICAL), _NAMES, np.exp)]
