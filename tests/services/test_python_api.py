"""`check` and `compare` from Python, and how errors and warnings reach the caller."""

import subprocess
import sys
import threading
import traceback

import pytest

import mcfusion
from mcfusion import Client, InvalidInput, Result
from mcfusion_coordinator.cluster import LocalCluster
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.access import Access
from mcfusion_workers.runtime.wire import pack, unpack


def job(log_density="-x^2", **settings):
    entry = {"kind": "density", "log_density": log_density, "copies": 2}
    return {"sub_posteriors": [entry], "seed": 1, "draws": 200} | settings


@pytest.fixture(autouse=True)
def not_debugging(monkeypatch):
    monkeypatch.delenv("MCFUSION_DEBUG", raising=False)


def printed(call):
    with pytest.raises(InvalidInput) as caught:
        call()
    return "".join(traceback.format_exception(caught.value))


def test_a_driver_imports_no_kernels_before_its_cluster_starts():
    code = "import sys, mcfusion.api; print({'numba', 'scipy', 'sympy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"


def test_check_gives_the_plan_that_fuse_follows():
    plan, result = mcfusion.check(job()), mcfusion.fuse(job(), local=True)
    assert (plan.method, plan.guarantee, plan.names) == (result.method, "exact", ["x"])


def test_check_needs_a_cluster_or_local_for_pinned_entries():
    pinned = job()
    pinned["sub_posteriors"][0]["resources"] = {"north": 1}
    with pytest.raises(InvalidInput, match=r"^address: .*pinned"):
        mcfusion.check(pinned)
    with pytest.warns(UserWarning, match="`resources` are ignored") as issued:
        mcfusion.check(pinned, local=True)
    assert issued[0].filename == __file__


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_compare_gives_a_row_and_a_result_for_each_method():
    found = mcfusion.compare(job(), local=True)
    table = found.summary()
    assert list(table.index) == list(found.results)
    assert table.loc[found.table.reference, "guarantee"] == "exact"
    assert list(table.index[table["distance"].isna()]) == [found.table.reference]
    consensus = next(row for row in found.table.methods if row.method == "consensus")
    assert table.loc["consensus", "mean_error_noise"] == consensus.mean_error.noise


@pytest.mark.parametrize(
    "call",
    [
        lambda: mcfusion.fuse(job("what(x)"), local=True),
        lambda: mcfusion.fuse(job("x^2"), local=True),
        lambda: mcfusion.check(job(draw=1)),
        lambda: mcfusion.compare(job(), seconds=0),
        lambda: Client("ftp://127.0.0.1"),
        lambda: Client("127.0.0.1:1").status("."),
        lambda: Result.load("nowhere"),
    ],
)
def test_an_error_shows_only_the_callers_frames(call, monkeypatch):
    text = printed(call)
    assert text.count("File ") == text.count(f'File "{__file__}"') == 2
    assert text.count("Traceback") == 1
    monkeypatch.setenv("MCFUSION_DEBUG", "1")
    assert printed(call).count("File ") > 2


class Broken:
    parameters = ("x",)

    def log_density(self, x):
        return {}["missing"]


def test_the_traceback_of_a_users_model_is_kept_even_between_processes():
    with pytest.raises(InvalidInput) as caught:
        mcfusion.check({"sub_posteriors": [{"kind": "python", "factory": Broken}]})
    for error in (caught.value, unpack(pack(caught.value))):
        text = "".join(traceback.format_exception(error))
        assert 'return {}["missing"]' in text
        assert text.count("File ") == text.count(f'File "{__file__}"')


def test_a_stopped_job_gives_a_typed_reason(tmp_path):
    cancel = threading.Event()
    cancel.set()
    summary = LocalCluster().run(
        parse_job(job()), Access(tmp_path), Journal(tmp_path), None, cancel
    )
    assert summary.stop_reason.code == "cancelled"
    assert summary.warnings == ["Incomplete: the job was cancelled after 0 of 200 draws."]
