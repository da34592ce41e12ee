import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import mcfusion
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.capabilities import BoundedHessian, Differentiable
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loading import load
from support.harness import assert_follows, assert_moments, fuse, quadrature_cdf

MODULE = """
class Normal:
    parameters = ["x"]
    def log_density(self, x):
        return -(x[:, 0] - {mean}) ** 2 / 2
"""


class Logistic:
    parameters = ("x",)

    def __init__(self, centre=0.0, unit=1.0):
        self.centre, self.unit = centre, unit

    def log_density(self, x):
        return stats.logistic.logpdf(x[:, 0], self.centre, self.unit)

    def sample(self, count, generator):
        return generator.logistic(self.centre, self.unit, (count, 1))

    def gradient(self, x):
        return -np.tanh((x - self.centre) / self.unit / 2) / self.unit

    def hessian(self, x):
        return -0.5 / (self.unit * np.cosh((x[:, :, None] - self.centre) / self.unit / 2)) ** 2

    def hessian_bounds(self, lower, upper):
        nearest = np.clip(self.centre, lower, upper)
        return self.hessian(nearest), np.maximum(self.hessian(lower), self.hessian(upper))


def altered(**members):
    model = Logistic()
    vars(model).update(members)
    return model


def held(factory, access=None):
    executor, entry = LocalExecutor(), {"kind": "python", "factory": factory, "name": "Oslo"}
    load(parse_job({"sub_posteriors": [entry]}), executor, access)
    return executor.held[0]


def test_a_log_density_alone_is_enough():
    gamma = SimpleNamespace(
        parameters=["rate"],
        bounds={"rate": (0, None)},
        log_density=lambda x: 2 * np.log(x[:, 0]) - x[:, 0],
    )
    assert isinstance(gamma, mcfusion.SubPosterior)
    run = fuse(gamma, lambda: gamma, draws=4_000)
    assert (run.summary.method, run.summary.guarantee) == ("smc", "consistent")
    assert_moments(run.draws["rate"], 2.5, np.sqrt(5) / 2, run.summary.parameters["rate"].ess)


def test_the_whole_protocol_gets_exact_fusion():
    models = Logistic(0), Logistic(1)
    run = fuse(*models, draws=2_000)
    assert run.summary.guarantee == "exact"
    assert any("spot-checked" in line for line in run.summary.assumptions)
    cdf = quadrature_cdf(lambda x: sum(m.log_density(x[:, None]) for m in models), -20, 20)
    assert_follows(run.draws["x"], cdf)


@pytest.mark.parametrize(("centre", "unit"), [(0, 1e9), (0, 1e-9), (1e7, 1)])
@pytest.mark.parametrize("sampler", [True, False])
def test_right_derivatives_pass_in_any_units(centre, unit, sampler):
    model = Logistic(centre, unit)
    if not sampler:
        model.sample = None
    assert held(model).capabilities() >= {Differentiable, BoundedHessian}


RIGHT = Logistic()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"gradient": lambda x: 1.01 * RIGHT.gradient(x)}, "has a `gradient` of"),
        ({"hessian": lambda x: -RIGHT.hessian(x)}, "has a `hessian` of"),
        ({"hessian_bounds": lambda a, b: np.sort([RIGHT.hessian(a), RIGHT.hessian(b)], 0)}, "miss"),
        ({"sample": Logistic(0, 1.3).sample}, "does not draw from its `log_density`"),
        ({"sample": lambda n, _: RIGHT.sample(n, np.random.default_rng())}, "for one seed"),
        ({"sample": lambda n, g: np.sort(RIGHT.sample(n, g), 0)}, "depend on one another"),
        ({"log_density": lambda x: -(x**2)}, r"shape \(\d+, 1\) from `log_density`"),
        ({"log_density": lambda x: x[:, 0] - x.max(), "sample": None}, "that row alone"),
        ({"log_density": lambda x: RIGHT.log_density(x).astype("f4")}, "single precision"),
        ({"log_density": lambda x: 1 / 0}, "raised ZeroDivisionError"),
        ({"log_density": lambda x: sys.exit(3)}, "raised SystemExit"),
        ({"log_density": None}, "lacks `parameters` or `log_density`"),
        ({"parameters": "x"}, "distinct names"),
        ({"bounds": {"y": (0, 1)}}, "some of its parameters"),
        ({"bounds": {"x": (1, 0)}}, "in that order"),
        ({"bounds": {"x": (0, None)}}, "inside its bounds"),
    ],
)
def test_a_faulty_model_is_refused_by_name(members, message):
    with pytest.raises(InvalidInput, match=rf"sub_posteriors\[0\].factory: .*Oslo.*{message}"):
        held(altered(**members))


def test_a_model_may_overwrite_its_input_and_is_called_by_one_thread_at_a_time():
    class Scratch:
        parameters = ("x",)

        def log_density(self, x):
            x *= x
            self.squares = x[:, 0]
            time.sleep(0.001)
            return -self.squares

    shared, points = Scratch(), np.arange(16.0).reshape(16, 1, 1)
    points.flags.writeable = False
    models = [held(shared), held(shared)] * 8
    with ThreadPoolExecutor(4) as pool:
        values = list(pool.map(lambda model, x: model.log_density(x)[0], models, points))
    np.testing.assert_array_equal(values, -(np.arange(16.0) ** 2))


def test_each_job_gets_the_module_beside_it(tmp_path):
    for mean in (1, 2):
        (folder := tmp_path / str(mean)).mkdir()
        (folder / "site_model.py").write_text(MODULE.format(mean=mean))
        assert held("site_model:Normal", Access(folder)).log_density(np.array([[mean]])) == 0
    with pytest.raises(InvalidInput, match="did you mean `Normal`"):
        held("site_model:normall", Access(folder))


@pytest.mark.parametrize(
    ("factory", "modules", "message"),
    [
        ("uploaded:Normal", {"other"}, "is not listed"),
        ("uploaded:Normal", {"uploaded"}, "ModuleNotFoundError"),
        ("json:codecs.open", {"json"}, "is not `module:function`"),
    ],
)
def test_a_service_runs_only_listed_and_installed_modules(tmp_path, factory, modules, message):
    (tmp_path / "uploaded.py").write_text("open(__file__ + '.ran', 'w')")
    with pytest.raises(InvalidInput, match=message):
        held(factory, Access(tmp_path, True, frozenset(modules)))
    assert not (tmp_path / "uploaded.py.ran").exists()
