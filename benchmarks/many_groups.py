"""A model with group intercepts, at up to a million rows."""

from collections.abc import Iterator
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.measuring import measure
from benchmarks.pages import Row
from benchmarks.problems import PRIOR_SD

_DRAWS, _FILES, _GROUP_ROWS, _SD = 1_000, 20, 100, 0.5


def table() -> Iterator[Row]:
    """Every group has rows in every file, so nearly all rows move."""
    for rows in (100_000, 1_000_000):
        generator, groups = np.random.default_rng(0), rows // _GROUP_ROWS
        names = [f"x{j}" for j in range(1, 10)]
        table = pd.DataFrame(generator.standard_normal((rows, 9)), columns=names)
        slopes, group = generator.standard_normal(9) / 3, np.arange(rows) % groups
        eta = table.to_numpy() @ slopes - 1 + generator.normal(0, _SD, groups)[group]
        table = table.assign(g=group, y=generator.binomial(1, special.expit(eta)))
        with TemporaryDirectory() as folder:
            for number, own in table.groupby(np.arange(rows) * _FILES // rows):
                own.to_parquet(f"{folder}/{number:02}.parquet")
            formula = f"y ~ {' + '.join(names)} + (1 | g)"
            entry = {"kind": "regression", "family": "bernoulli", "formula": formula}
            entry |= {"data": f"{folder}/*.parquet", "prior": {"sd": PRIOR_SD, "group_scale": 1}}
            run = measure({"sub_posteriors": [entry], "draws": _DRAWS}, ray=True, memory=True)
        simulated = zip([-1, *slopes, _SD], run.summary.parameters.values(), strict=True)
        yield {
            "rows": rows,
            "groups": groups,
            "guarantee": run.summary.guarantee,
            "start-up, s": run.summary.seconds.startup,
            "seconds": run.seconds,
            "peak MB": run.megabytes,
            "distance": max(abs(one.mean - value) / one.sd for value, one in simulated),
        }
