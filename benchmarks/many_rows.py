"""More rows than the workers keep in memory."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

from benchmarks.measuring import measure
from benchmarks.pages import Cells, Row, number
from benchmarks.problems import PRIOR_SD, Workload
from benchmarks.publishing import Headline
from mcfusion_core.numerics.arrays import Matrix, Vector

_DRAWS, _FILE_ROWS = 1_000, 1_000_000
_NAMES = [f"x{j}" for j in range(1, 10)]
_BETA = np.linspace(-0.5, 0.5, 10)


def table(sizes: tuple[int, ...] = (10_000_000, 100_000_000)) -> Iterator[Row]:
    """The folder grows from each size to the next."""
    with TemporaryDirectory() as folder, ThreadPoolExecutor() as threads:
        sums: list[tuple[Vector, Matrix]] = []
        for rows in sizes:
            sums += threads.map(partial(_write, Path(folder)), range(len(sums), rows // _FILE_ROWS))
            problem = _problem(folder, sums)
            run = measure(problem.job(_DRAWS, max_seconds=3600), ray=True, memory="private")
            assert (run.summary.guarantee, run.summary.complete) == ("exact", True)
            yield {
                "rows": rows,
                "seconds": run.seconds,
                "µs a row": run.seconds / rows * 1e6,
                "private MB": run.megabytes,
                "error": problem.error(run.summary),
            }


def headline(rows: list[Cells]) -> Headline:
    row = rows[-1]
    return Headline(
        f"{row['rows']} rows in a Parquet folder, on Ray",
        f"{_DRAWS:,} exact draws in {row['seconds']} s and "
        f"{number(row['private MB']) / 1024:.1f} GiB of private memory",
    )


def _write(folder: Path, part: int) -> tuple[Vector, Matrix]:
    """One file of distinct rows. Returns their score and information at the true coefficients."""
    generator = np.random.default_rng(part)
    columns = generator.standard_normal((len(_BETA), _FILE_ROWS), dtype=np.float32)
    columns[0] = 1
    chance = expit(_BETA.astype(np.float32) @ columns)
    y = generator.random(_FILE_ROWS, dtype=np.float32) < chance
    rows = pa.table([*columns[1:], y.view(np.int8)], [*_NAMES, "y"])
    pq.write_table(rows, folder / f"part-{part}.parquet", compression="none", use_dictionary=False)
    information = (columns * (chance * (1 - chance))) @ columns.T
    return (columns @ (y - chance)).astype(float), information.astype(float)


def _problem(folder: str, sums: list[tuple[Vector, Matrix]]) -> Workload:
    """The truth is one Newton step from the true coefficients, whose error is of order d / n."""
    score, information = (np.sum(own, axis=0) for own in zip(*sums, strict=True))
    spread = np.linalg.inv(information + np.eye(len(_BETA)) / PRIOR_SD**2)
    mean = _BETA + spread @ (score - _BETA / PRIOR_SD**2)
    moments = zip(mean, np.sqrt(np.diag(spread)), strict=True)
    entry = {"kind": "regression", "family": "bernoulli", "formula": "y ~ .", "data": folder}
    truth = dict(zip(["Intercept", *_NAMES], moments, strict=True))
    return Workload(entry | {"prior": {"sd": PRIOR_SD}}, truth)
