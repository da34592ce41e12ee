"""Models with group intercepts: beside NUTS, and at a million rows."""

from collections.abc import Iterator
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from scipy import special

from benchmarks.measuring import measure
from benchmarks.nuts import NutsTarget, run_nuts
from benchmarks.pages import ROOT, Cells, Row, find_row
from benchmarks.peers import cost_ratio, method_row, nuts_row
from benchmarks.problems import PRIOR_SD, Workload
from benchmarks.publishing import Headline
from mcfusion_core.numerics.arrays import Matrix

_DRAWS, _NUTS_DRAWS = 100_000, 5_000
_BIG_DRAWS, _BIG_FILES, _GROUP_ROWS, _BIG_SD = 1_000, 20, 100, 0.5


class Study(NamedTuple):
    name: str
    family: str
    fixed: str
    factor: str
    split: dict[str, Any]

    @property
    def path(self) -> str:
        return str(ROOT / "examples" / "data" / f"{self.name}.csv")


_STUDIES = (
    Study(
        "contraception",
        "bernoulli",
        "use ~ age + I(age ** 2) + urban + C(livch)",
        "district",
        {"shards": 4},
    ),
    Study("epilepsy", "poisson", "y ~ lbase * trt + lage + V4", "subject", {"shards": 3}),
    Study("exam", "gaussian", "normexam ~ standLRT + sex", "school", {"split_by": "school"}),
)


def beside_nuts() -> Iterator[Row]:
    for study in _STUDIES:
        entry = _entry(f"{study.fixed} + (1 | {study.factor})", study.path, study.family)
        reference = measure(Workload(entry | study.split, {}).job(_DRAWS, seed=2)).summary
        truth = {name: (one.mean, one.sd) for name, one in reference.parameters.items()}
        problem = Workload(entry | study.split, truth)
        yield method_row(study.name, problem, "envelope", _DRAWS)
        for form, centred in (("centred", True), ("non-centred", False)):
            run = run_nuts(_target, study, centred, draws=_NUTS_DRAWS, warm_up=500)
            yield {**nuts_row(study.name, problem, run), "method": f"NUTS, {form}"}


def headline(rows: list[Cells]) -> Headline:
    def gain(study: Study) -> str:
        exact = find_row(rows, work=study.name, method="envelope")
        others = [row for row in rows if row["work"] == study.name and row != exact]
        return f"{min(cost_ratio(row, exact) for row in others):,.0f}"

    logistic, poisson, normal = map(gain, _STUDIES)
    return Headline(
        "Logistic, Poisson and normal models with group intercepts, on one core",
        f"For each of {_DRAWS:,} exact draws, an effective draw of NUTS costs {logistic}, "
        f"{poisson} and {normal} times as much",
    )


def many_groups() -> Iterator[Row]:
    """Every group has rows in every file, so nearly all rows move."""
    for rows in (100_000, 1_000_000):
        generator, groups = np.random.default_rng(0), rows // _GROUP_ROWS
        names = [f"x{j}" for j in range(1, 10)]
        table = pd.DataFrame(generator.standard_normal((rows, 9)), columns=names)
        slopes, group = generator.standard_normal(9) / 3, np.arange(rows) % groups
        eta = table.to_numpy() @ slopes - 1 + generator.normal(0, _BIG_SD, groups)[group]
        table = table.assign(g=group, y=generator.binomial(1, special.expit(eta)))
        with TemporaryDirectory() as folder:
            for number, own in table.groupby(np.arange(rows) * _BIG_FILES // rows):
                own.to_parquet(f"{folder}/{number:02}.parquet")
            formula = f"y ~ {' + '.join(names)} + (1 | g)"
            problem = Workload(_entry(formula, f"{folder}/*.parquet", "bernoulli"), {})
            run = measure(problem.job(_BIG_DRAWS), ray=True, memory=True)
        simulated = zip([-1, *slopes, _BIG_SD], run.summary.parameters.values(), strict=True)
        yield {
            "rows": rows,
            "groups": groups,
            "guarantee": run.summary.guarantee,
            "start-up, s": run.summary.seconds.startup,
            "seconds": run.seconds,
            "peak MB": run.megabytes,
            "distance": max(abs(one.mean - value) / one.sd for value, one in simulated),
        }


def _entry(formula: str, data: str, family: str) -> dict[str, Any]:
    entry = {"kind": "regression", "family": family, "formula": formula, "data": data}
    return entry | {"prior": {"sd": PRIOR_SD, "group_scale": 1}}


def _target(study: Study, centred: bool) -> NutsTarget:
    """A position is the coefficients, the log sds and then the groups' effects."""
    import jax.numpy as jnp

    table = pd.read_csv(study.path)
    y, x = (np.asarray(one, float) for one in formulaic.model_matrix(study.fixed, table))
    y, (group, levels) = y[:, 0], pd.factorize(table[study.factor])
    scales = np.array([2.5 * y.std(), 1.0] if study.family == "gaussian" else [1.0])
    p, shared = x.shape[1], x.shape[1] + len(scales)
    # Centred effects take in the columns that are constant within groups, which suits NUTS best.
    means = pd.DataFrame(x).groupby(group).mean().to_numpy()
    outer = means * np.isclose(means[group], x).all(0) * centred
    inner = x - outer[group]

    def potential(position: Any) -> Any:
        beta, logs, effects = jnp.split(position, [p, shared])
        sds = jnp.exp(logs)
        standard = (effects - outer @ beta) / sds[-1] if centred else effects
        eta = inner @ beta + (effects if centred else sds[-1] * effects)[group]
        if study.family == "gaussian":
            loss = ((y - eta) ** 2).sum() / (2 * sds[0] ** 2) + len(y) * logs[0]
        else:
            poisson = study.family == "poisson"
            loss = (jnp.exp(eta) if poisson else jnp.logaddexp(0, eta)).sum() - y @ eta
        standardised = jnp.concatenate([beta / PRIOR_SD, sds / scales, standard])
        return (
            loss + standardised @ standardised / 2 - logs.sum() + centred * len(levels) * logs[-1]
        )

    def report(positions: Matrix) -> Matrix:
        return np.hstack([positions[:, :p], np.exp(positions[:, p:shared])])

    return NutsTarget(potential, np.zeros(shared + len(levels)), report=report)
