"""No row crosses from its owner to the coordinator, or to another owner."""

import pickle

import numpy as np
import pytest

from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.events import Finished, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.tables import owners, regression, survey

DATA = survey(240)


class RecordingExecutor(LocalExecutor):
    """Keeps the bytes of every task and result, as they would go between processes."""

    def __init__(self):
        super().__init__()
        self.messages = []

    def run(self, tasks):
        self.messages += [pickle.dumps(task.args) for task in tasks]
        results = super().run(tasks)
        self.messages += map(pickle.dumps, results)
        return results

    def share(self, value):
        self.messages.append(pickle.dumps(value))
        return value

    def cells_seen(self, column):
        """Arrays pickle their floats little-endian, and Python's own floats big-endian."""
        traffic = b"".join(self.messages)
        seen = set()
        for start in range(8):
            for order in "<>":
                floats = np.frombuffer(traffic, f"{order}f8", (len(traffic) - start) // 8, start)
                with np.errstate(invalid="ignore"):
                    seen.update(np.intersect1d(np.abs(floats), np.abs(column)))
        return len(seen)


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    for site in range(2):
        DATA[site::2].to_parquet(folder / f"{site}.parquet")
    return str(folder / "*.parquet")


@pytest.mark.parametrize(
    ("method", "family", "formula"),
    [
        ("envelope", "bernoulli", "hit ~ x + scale(z) + g"),
        ("envelope", "poisson", "calls ~ x + offset(z)"),
        ("envelope", "cox", "Surv(z, hit) ~ x + strata(site)"),
        ("envelope", "ordinal", "k ~ x + z"),
        ("envelope", "categorical", "g ~ x + z"),
        ("envelope", "bernoulli", "hit ~ x + (1 | site:g)"),
        ("envelope", "gaussian", "y ~ x + (1 | site:g) + (1 | k)"),
        ("smc", "poisson", "calls ~ x + (0 + z | site)"),
        ("smc", "gamma", "z ~ x"),
        ("bm", "bernoulli", "hit ~ x"),
        ("smc", "gaussian", "y ~ x + poly(z, 2)"),
        ("smc", "student_t", "y ~ x + z"),
    ],
)
def test_no_cell_crosses_in_a_whole_job(sites, method, family, formula):
    entry = regression(formula, sites, family, site_column="site")
    job = parse_job({"sub_posteriors": [entry], "method": method, "draws": 100, "seed": 1})
    executor = RecordingExecutor()
    load(job, executor)
    *_, last = engine.run(job, executor, Position())
    assert isinstance(last, Finished)
    assert executor.cells_seen(DATA[["x", "y", "z"]].to_numpy().ravel()) == 0


def test_what_loading_sends_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for rows in (600, 60_000):
        survey(rows).to_parquet(tmp_path / "t.parquet")
        executor = RecordingExecutor()
        owners(
            regression("hit ~ scale(x) + h", tmp_path / "t.parquet", "bernoulli", split_by="k"),
            executor=executor,
        )
        sizes.append(sum(map(len, executor.messages)))
    assert sizes[1] < 1.01 * sizes[0]


def test_a_spline_reveals_its_ends_unless_they_are_given(sites):
    for options, revealed in [("", 4), (", lower_bound=1, upper_bound=3", 0)]:
        executor = RecordingExecutor()
        owners(regression(f"y ~ bs(z, knots=[2]{options})", sites), executor=executor)
        assert executor.cells_seen(DATA.z) == revealed


def test_the_recorder_sees_rows_that_do_cross(sites):
    executor = RecordingExecutor()
    owners(regression("hit ~ x", sites, "bernoulli"), executor=executor)
    executor.ask([0], object, getattr, "rows")
    assert executor.cells_seen(DATA.x) == len(DATA) / 2
