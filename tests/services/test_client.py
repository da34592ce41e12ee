"""`mcfusion.Client`, and the commands that are built on it."""

import json
import re
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from deltalake import write_deltalake
from typer.testing import CliRunner

import mcfusion
from mcfusion import Client, FusionError, InvalidInput, Result
from mcfusion.cli import app
from support.paths import ROOT
from support.sample_jobs import TWO_STUDIES, endless, normals, studies
from support.serving import MCFUSION, environment
from support.tables import regression, survey

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def client(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Client(server.url) as connected:
        yield connected


@pytest.fixture
def dead_url():
    """A port of our own on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def assert_as_local(client, job):
    remote, local = client.fuse(job), mcfusion.fuse(job, local=True)
    pd.testing.assert_frame_equal(remote.draws, local.draws, check_exact=True)
    return remote, local


@pytest.mark.parametrize("data", ["a/site.csv", "*/site.csv", ["b/site.csv", "a/*.csv"]])
def test_files_are_uploaded_and_keep_their_names(client, data):
    for folder in "ab":
        Path(folder).mkdir()
        Path(folder, "site.csv").write_bytes(TWO_STUDIES)
    results = assert_as_local(client, studies(data))
    remote, local = ([one.name for one in r.document.sub_posteriors] for r in results)
    assert remote == local


@pytest.mark.parametrize("data", ["t", "t/*/*.parquet", "t/g=a/../g=[bc]", ["t/g=a", "t/g=c"]])
def test_a_delta_table_is_uploaded_with_its_partitions_and_no_superseded_file(client, server, data):
    write_deltalake("t", survey(seed=1), partition_by=["g"])
    superseded = [path.name for path in Path("t").glob("*/*.parquet")]
    write_deltalake("t", survey(), mode="overwrite")
    job = {"sub_posteriors": [regression("hit ~ x + g", data, "bernoulli")], "seed": 1}
    assert_as_local(client, job | {"draws": 100})
    assert not [path for path in server.data_root.rglob("*") if path.name in superseded]


def test_an_uploaded_delta_partition_keeps_its_spelling(client):
    rows = survey()
    write_deltalake(
        "t", rows.assign(g=rows.g.map({"a": "1", "b": "02", "c": "3"})), partition_by="g"
    )
    job = {"sub_posteriors": [regression("hit ~ x:g + C(g)", "t", "bernoulli")], "seed": 1}
    assert_as_local(client, job | {"draws": 100})


def test_a_url_is_left_for_the_server_which_reads_none_unless_told_to(client):
    with pytest.raises(InvalidInput, match="MCFUSION_URL_PREFIXES"):
        client.submit(studies("s3://lake/studies.csv"))


def test_other_programs_files_are_uploaded_for_every_kind(client):
    rows = survey().assign(g=lambda x: pd.Categorical(x.g, list("cab"), ordered=True))
    rows.to_stata("rows.dta")
    fit = {"sub_posteriors": [regression("hit ~ C(g, Poly)", "rows.dta", "bernoulli")]}
    pd.DataFrame({"y": [1.0, 3.0], "s": [1.0, 2.0]}).to_feather("studies.feather")
    rows[["x"]].to_csv("a.csv.zip", index=False)
    rows[["x"]][::-1].add(0.1).to_stata("b.dta", write_index=False)
    for job in (fit, studies("studies.feather"), draws_job("a.csv.zip", "b.dta")):
        assert_as_local(client, job | {"draws": 100, "seed": 1})


def test_data_frames_are_uploaded(client):
    frame = pd.DataFrame({"y": [1.0, 3.0], "s": [1, "1"]}, index=pd.Index(["p", 7], name="trial"))
    job = studies(frame)
    job["sub_posteriors"][0]["label"] = "trial"
    assert_as_local(client, job)


def test_a_typed_likelihood_is_accepted_with_its_table(client):
    remote, _ = assert_as_local(client, ROOT / "examples" / "enzyme.yaml")
    assert (remote.guarantee, remote.warnings) == ("consistent", [])


def labelled(values):
    return xarray.Dataset({"a": (("chain", "draw"), values.reshape(2, -1))})


def draws_job(*data, **keys):
    entries = [{"kind": "draws", "data": one} | keys for one in data]
    return {"sub_posteriors": entries, "draws": 200, "seed": 1}


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x,
        lambda x: {"a": x.reshape(2, -1)},
        lambda x: pd.DataFrame({"a": x}),
        lambda x: list(x.reshape(2, -1)),
        lambda x: pd.Series(x, name="a"),
        lambda x: xarray.DataTree.from_dict({"posterior": labelled(x)}),
        lambda x: labelled(x)["a"].stack(sample=["chain", "draw"]),
    ],
    ids=["array", "mapping", "frame", "chains", "series", "tree", "stacked"],
)
def test_draws_in_memory_are_uploaded(client, form):
    values = np.random.default_rng(1).normal(size=(2, 400))
    assert_as_local(client, draws_job(*map(form, values)))


def test_a_coda_index_travels_with_its_chains(client):
    Path("CODAindex.txt").write_text("a 1 300\n")
    for chain, values in enumerate(np.random.default_rng(1).normal(size=(2, 300)), 1):
        lines = (f"{step} {value}\n" for step, value in enumerate(values, 1))
        Path(f"CODAchain{chain}.txt").write_text("".join(lines))
    assert_as_local(client, draws_job(["CODAindex.txt", "CODAchain*.txt"]))


def test_a_pinned_entry_is_never_uploaded(client, server):
    Path("private.csv").write_bytes(TWO_STUDIES)
    job = studies("private.csv")
    job["sub_posteriors"][0]["resources"] = {"hospital": 1}
    job_id = client.submit(job)
    with pytest.raises(InvalidInput, match="hospital"):
        client.result(job_id)
    job["sub_posteriors"][0]["data"] = pd.read_csv("private.csv")
    with pytest.raises(InvalidInput, match="pinned"):
        client.submit(job)
    assert not list(server.data_root.rglob("private.csv"))


def test_a_path_that_is_not_here_is_the_servers(client, server, caplog):
    (server.data_root / "theirs.csv").write_bytes(TWO_STUDIES)
    assert client.fuse(studies("theirs.csv")).parameters == ["mu"]
    assert "data root" in caplog.text


def test_an_object_cannot_be_sent(client):
    with pytest.raises(InvalidInput, match="module:function"):
        client.submit({"sub_posteriors": [{"kind": "python", "factory": object()}]})


def test_waiting_listing_cancelling_and_deleting(client, server):
    job_id = client.submit(endless())
    server.wait_for_draws(job_id)
    with pytest.raises(TimeoutError):
        client.wait(job_id, timeout=0.1)
    assert job_id in [state.id for state in client.jobs("running")]
    client.cancel(job_id)
    assert not client.result(job_id).complete
    client.delete(job_id)
    with pytest.raises(FusionError, match="no job has this id"):
        client.status(job_id)


def test_no_proxy_diverts_loopback(server, dead_url, monkeypatch):
    for name in ("http_proxy", "all_proxy"):
        monkeypatch.setenv(name, dead_url)
    monkeypatch.setenv("no_proxy", "")
    server.run(normals())
    with Client(server.url) as client:
        assert len(client.jobs(limit=1)) == 1


def invoke(url, *arguments):
    return CliRunner().invoke(app, [*map(str, arguments), "--url", url])


def job_file(folder, job):
    (folder / "job.json").write_text(json.dumps(job))
    return folder / "job.json"


def test_submit_downloads_what_run_would_write(server, tmp_path):
    (tmp_path / "two.csv").write_bytes(TWO_STUDIES)
    job, out = job_file(tmp_path, studies("two.csv")), tmp_path / "out"
    ended = invoke(server.url, "submit", job, "--out", out)
    assert ended.exit_code == 0, ended.output
    assert {"draws.csv", "result.json", "posterior.nc", "report.html"} <= {
        path.name for path in out.iterdir()
    }
    assert np.array_equal(Result.load(out).values, mcfusion.fuse(job, local=True).values)
    assert re.search(f"{ended.stdout.split()[0]} +succeeded", invoke(server.url, "jobs").stdout)


def test_exit_statuses(server, tmp_path, dead_url):
    improper = {"sub_posteriors": [{"kind": "density", "log_density": "x"}]}
    assert invoke(server.url, "submit", job_file(tmp_path, improper)).exit_code == 2
    assert invoke("ftp://127.0.0.1", "jobs").exit_code == 2
    assert invoke(server.url, "cancel", "unknown").exit_code == 1
    ended = invoke(dead_url, "submit", job_file(tmp_path, normals()))
    assert ended.exit_code == 1
    assert "cannot reach" in ended.stderr


def test_cancel_stops_a_detached_job(server, tmp_path):
    job_id = invoke(server.url, "submit", job_file(tmp_path, endless()), "--detach").stdout.strip()
    server.wait_for_draws(job_id)
    assert invoke(server.url, "cancel", job_id).exit_code == 0
    assert server.status(job_id)["status"] == "cancelled"


def test_ctrl_c_cancels_and_keeps_the_draws(server, tmp_path):
    command = [MCFUSION, "submit", job_file(tmp_path, endless()), "--out", tmp_path / "out"]
    variables = environment(MCFUSION_URL=server.url)
    with subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, text=True) as process:
        server.wait_for_draws(job_id := process.stdout.readline().strip())
        process.send_signal(signal.SIGINT)
        process.communicate()
    assert (process.returncode, server.status(job_id)["status"]) == (1, "cancelled")
    assert not Result.load(tmp_path / "out").complete


def test_the_manuals_examples_run(server, tmp_path, capsys):
    manual = (ROOT / "docs" / "rest.md").read_text().replace("http://127.0.0.1:8000", server.url)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", manual, re.DOTALL))
    exec(blocks["python"], {})
    assert "mean" in capsys.readouterr().out
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    shell = ["sh", "-ec", blocks["sh"]]
    subprocess.run(shell, cwd=tmp_path, env=environment(no_proxy="*"), check=True)
    assert pd.read_csv(tmp_path / "draws.csv").shape == (10_000, 1)
