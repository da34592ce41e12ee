import errno
import io
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mcfusion import FusionError, InvalidInput, Result, fuse
from mcfusion.results import exports
from mcfusion_core.job.parsing import parse_job
from support.results import HOSTILE, part, result_of
from support.sample_jobs import TWO_STUDIES, normals, studies

FILES = {"draws.csv", "result.json", "posterior.nc", "report.html", "job.json"}


def simple(job=None, base=None, **account):
    return result_of({"x": [1, 2, 6]}, job=parse_job(job or normals()), base=base, **account)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_saved_result_loads_as_it_was(tmp_path):
    rng = np.random.default_rng(1)
    names = ["=1+1", "'=1+1", "two\nlines", "#a", *HOSTILE]
    result = result_of({name: rng.normal(size=50) for name in names}, job=parse_job(normals()))
    loaded = Result.load(result.save(tmp_path))
    assert set(contents(tmp_path)) == FILES
    assert list(loaded.draws) == names
    assert np.array_equal(loaded.draws, result.draws)
    assert loaded.document == result.document
    assert loaded.job == parse_job(normals(seed=7))


def test_the_summary_and_arviz_views_hold_the_draws():
    result = simple()
    row = result.summary().loc["x"]
    assert (row["mean"], row["50%"], row["ess"]) == (3, 2, 3)
    assert row["sd"] == pytest.approx(7**0.5)
    assert result.to_arviz().posterior["x"].values.tolist() == [[1, 2, 6]]


@pytest.mark.parametrize("values", [[], [1.5], [1.5] * 30, range(30)], ids=len)
def test_an_incomplete_result_works_and_says_so_everywhere(values, tmp_path):
    parts = [part(kind, kind, {"mu": stats.norm()}) for kind in ("studies", "regression")]
    saved = result_of({"mu": values, "b": values}, parts, complete=False).save(tmp_path)
    result = Result.load(saved)
    assert result.draws.shape == (len(values), 2)
    figure = result.plot()
    figure.savefig(io.BytesIO())
    views = [
        repr(result),
        result._repr_html_(),
        str(result.summary()),
        result.to_arviz().posterior.attrs["status"],
        figure.get_suptitle(),
        (saved / "report.html").read_text("utf-8"),
    ]
    assert all("incomplete" in view.lower() for view in views)
    assert "incomplete" not in (repr(simple()) + simple()._repr_html_()).lower()


def test_plots_and_notebooks_show_names_as_text():
    laws = dict.fromkeys(HOSTILE, stats.norm())
    columns = {name: stats.norm.rvs(size=100, random_state=1) for name in HOSTILE}
    result = result_of(columns, [part(name, "density", laws) for name in HOSTILE])
    figure = result.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [axes.get_title() for axes in figure.axes] == HOSTILE
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["fused", *HOSTILE]
    assert "&lt;img" in result._repr_html_()
    assert "<img" not in result._repr_html_()


def test_plotting_an_unknown_parameter_suggests_one():
    with pytest.raises(InvalidInput, match="did you mean `theta`"):
        result_of({"theta": [1, 2]}).plot("thetta")


@pytest.mark.parametrize("data", ["two.csv", "t*.csv"])
def test_the_saved_job_repeats_the_run_from_its_own_folder(data, tmp_path):
    home = tmp_path / "trial [1]"
    home.mkdir()
    (home / "two.csv").write_bytes(TWO_STUDIES)
    (home / "mine.json").write_text(json.dumps(studies(data, seed=None)))
    first = fuse(home / "mine.json", local=True)
    again = fuse(first.save(tmp_path / "deep" / "out") / "job.json", local=True)
    assert np.array_equal(again.values, first.values)


def test_data_in_memory_are_described_and_not_written(tmp_path):
    job = studies(pd.DataFrame({"y": [123456.0, 2.0], "s": [1.0, 1.0]}))
    job["sub_posteriors"].append({"kind": "python", "factory": stats.norm()})
    simple(job, tmp_path).save(tmp_path / "out")
    table, model = json.loads((tmp_path / "out" / "job.json").read_text())["sub_posteriors"]
    assert table["data"] == "<in memory: DataFrame of shape (2, 2)>"
    assert model["factory"].startswith("<in memory: ")
    assert not any(b"123456" in content for content in contents(tmp_path / "out").values())


@pytest.mark.parametrize("run_from_here", [True, False])
def test_the_users_own_job_file_is_kept(run_from_here, tmp_path):
    own = json.dumps(normals())
    (tmp_path / "job.json").write_text(own)
    for seed in (1, 2):
        simple(base=tmp_path if run_from_here else None, seed=seed).save(tmp_path)
        assert (tmp_path / "job.json").read_text() == own
        assert Result.load(tmp_path).job.seed == seed


def test_our_job_file_is_replaced_until_the_user_edits_it(tmp_path):
    simple(seed=1).save(tmp_path)
    simple(seed=2).save(tmp_path)
    assert set(contents(tmp_path)) == FILES
    (tmp_path / "job.json").write_text("edited")
    later = (tmp_path / "result.json").stat().st_mtime + 1
    os.utime(tmp_path / "job.json", (later, later))
    simple(seed=3).save(tmp_path)
    assert (tmp_path / "job.json").read_text() == "edited"


@pytest.mark.parametrize("data", ["draws.csv", "*.csv"])
def test_saving_over_the_jobs_input_is_refused(data, tmp_path):
    (tmp_path / "draws.csv").write_text("mine")
    with pytest.raises(InvalidInput, match="would replace the job's input"):
        simple({"sub_posteriors": [{"kind": "draws", "data": data}]}, tmp_path).save(tmp_path)
    assert contents(tmp_path) == {"draws.csv": b"mine"}


def test_a_failed_save_leaves_the_earlier_result(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(errno.ENOSPC, "")

    before = contents(simple().save(tmp_path))
    monkeypatch.setattr(exports, "write_netcdf", full_disk)
    with pytest.raises(FusionError, match="no space left"):
        result_of({"y": [5]}, job=parse_job(normals(3))).save(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text"),
    [("draws.csv", "x\n1\n2\n"), ("draws.csv", "y\n1\n2\n6\n"), ("result.json", "{}")],
)
def test_files_that_do_not_belong_together_are_refused(name, text, tmp_path):
    (simple().save(tmp_path) / name).write_text(text)
    with pytest.raises(InvalidInput, match=f"{name} is damaged"):
        Result.load(tmp_path)


def test_saving_imports_no_slow_library(tmp_path):
    script = (
        "import sys, mcfusion; mcfusion.Result.load(sys.argv[1]).save(sys.argv[1]);"
        "print(*{'pandas', 'xarray', 'matplotlib', 'scipy', 'pyarrow'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", script, simple().save(tmp_path)]
    assert subprocess.check_output(command, text=True).strip() == ""
