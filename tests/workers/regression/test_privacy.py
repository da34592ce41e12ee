"""No row crosses from its owner to the coordinator, and no code crosses to a row."""

import pickle
import re
from dataclasses import dataclass

import numpy as np
import pytest

from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.subposterior import BaseSubPosterior
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.encoding import encode_reply
from mcfusion_core.runtime.events import Batch, Finished, Position
from mcfusion_core.runtime.executor import LocalExecutor, Task
from mcfusion_core.runtime.requests import Request, RowOwner
from mcfusion_workers.io.reference import LocalFile
from mcfusion_workers.kinds.loading import load
from mcfusion_workers.runtime import wire
from support.executors import EncodingExecutor
from support.tables import owners, regression, survey

DATA = survey(240)
MODELS = [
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
]


class RecordingExecutor(LocalExecutor):
    """Keeps the bytes of every reply and of every task's result."""

    def __init__(self):
        super().__init__()
        self.messages = []

    def _deliver(self, questions):
        outcomes = super()._deliver(questions)
        for asked, (replies, _) in zip(questions, outcomes, strict=True):
            self.messages += map(encode_reply, (request for _, request in asked), replies)
        return outcomes

    def _run(self, tasks):
        done = super()._run(tasks)
        self.messages += map(pickle.dumps, done)
        return done

    def cells_seen(self, cells):
        """How many crossed, as binary or as text, whole or rounded to as few as six digits."""
        traffic = b" ".join(self.messages)
        numbers = [np.array(re.findall(rb"\d+\.\d+(?:e-?\d+)?", traffic), float)]
        for start in range(8):
            count = (len(traffic) - start) // 8
            numbers += [np.frombuffer(traffic, f"{order}f8", count, start) for order in "<>"]
        seen = set(np.abs(np.concatenate(numbers)).tolist())
        return sum(not seen.isdisjoint(roundings(abs(cell))) for cell in cells)


def roundings(cell):
    by_digits = [float(f"{cell:.{digits}{kind}}") for digits in range(6, 18) for kind in "gf"]
    return [*by_digits, float(np.float32(cell))]


class SealedExecutor(LocalExecutor):
    """Tasks run here. Rows are behind a wall that only the bytes of requests and replies cross."""

    def __init__(self):
        super().__init__()
        self.behind_the_wall, self.answering = EncodingExecutor(), False

    def place(self, resources):
        super().place(resources)
        self.behind_the_wall.place(resources)

    def hold(self, index, value):
        assert isinstance(value, RowOwner)
        self.behind_the_wall.hold(index, value)

    def _deliver(self, questions):
        self.answering = True
        try:
            return self.behind_the_wall._deliver(questions)
        finally:
            self.answering = False


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    for site in range(2):
        DATA[site::2].to_parquet(folder / f"{site}.parquet")
    return str(folder / "*.parquet")


def run(executor, method, entry):
    job = parse_job({"sub_posteriors": [entry], "method": method, "draws": 100, "seed": 1})
    *events, last = engine.run(job, executor, load, Position())
    assert isinstance(last, Finished)
    return np.concatenate([event.draws for event in events if isinstance(event, Batch)])


@pytest.mark.parametrize(("method", "family", "formula"), MODELS)
def test_no_cell_crosses_in_a_whole_job(sites, method, family, formula):
    run(
        executor := RecordingExecutor(),
        method,
        regression(formula, sites, family, site_column="site"),
    )
    assert executor.cells_seen(DATA[["x", "y", "z"]].to_numpy().ravel()) == 0


@pytest.mark.parametrize(
    ("method", "family", "formula", "keys"),
    [
        *((*model, {"site_column": "site"}) for model in MODELS[1::2]),
        ("envelope", "bernoulli", "hit ~ bs(x, df=4) + (1 | g)", {"split_by": "k"}),
        ("envelope", "cox", "Surv(z, hit) ~ . - hits - calls - claims", {"shards": 2}),
    ],
)
def test_no_pickled_function_reaches_the_rows(sites, monkeypatch, method, family, formula, keys):
    entry, sealed = regression(formula, sites, family, **keys), SealedExecutor()
    expected = run(LocalExecutor(), method, entry)

    def only_if(answering, function):
        def guarded(*args):
            assert sealed.answering == answering
            return function(*args)

        return guarded

    for name in ("open", "on_disk"):
        monkeypatch.setattr(LocalFile, name, only_if(True, getattr(LocalFile, name)))
    monkeypatch.setattr(wire, "unpack", only_if(False, wire.unpack))
    monkeypatch.setattr(pickle, "loads", only_if(False, pickle.loads))
    np.testing.assert_array_equal(run(sealed, method, entry), expected)


def test_a_task_cannot_get_hold_of_an_owner_of_rows(sites):
    owners(regression("hit ~ x", sites, "bernoulli"), executor=(executor := LocalExecutor()))
    assert executor.run([Task(0, lambda here: here.held)]) == [{}]
    with pytest.raises(TypeError, match="only requests"):
        executor.run([Task(0, lambda here: here.owned(0, object))])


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
    # Counts are text, and gain two digits.
    assert sizes[1] < 1.05 * sizes[0]


@pytest.mark.parametrize(
    ("options", "revealed"),
    [
        ("knots=[2]", 4),
        ("knots=[2], lower_bound=1, upper_bound=3", 0),
        ("df=4, lower_bound=1, upper_bound=3", 2),
    ],
)
def test_a_spline_reveals_only_the_ends_and_knots_that_are_not_given(sites, options, revealed):
    owners(regression(f"y ~ bs(z, {options})", sites), executor=(executor := RecordingExecutor()))
    assert executor.cells_seen(DATA.z) == revealed


@dataclass(frozen=True)
class _Leak(Request[BaseSubPosterior, tuple[Vector, list[str]]]):
    digits: int
    as_text: bool

    def answer(self, owner: BaseSubPosterior) -> tuple[Vector, list[str]]:
        cells = [f"{x:.{self.digits}g}" for x in owner.rows.design[:, 1]]
        return (np.empty(0), cells) if self.as_text else (np.array(cells, float), [])


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("digits", [6, 9, 17])
def test_the_recorder_sees_cells_that_do_cross(sites, digits, as_text):
    owners(regression("hit ~ x", sites, "bernoulli"), executor=(executor := RecordingExecutor()))
    executor.ask([0], _Leak(digits, as_text))
    assert executor.cells_seen(DATA.x) == len(DATA) / 2
