"""A head, the API and two sites as separate hosts, started by docker-compose.yml's commands."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, log_expit, softmax

import mcfusion
from support.harness import assert_moments
from support.namespaces import isolated
from support.serving import environment

SITES = {"site-a": 1.5, "site-b": -0.5}
# So many that the job is still drawing when a node is killed.
DRAWS, PRIOR_SD = 12_000_000, 2.5


def regression(data, **keys):
    model = {"family": "bernoulli", "formula": "y ~ x", "prior": {"sd": PRIOR_SD}}
    return {"kind": "regression", "data": str(data)} | model | keys


def job_of(entries):
    return {"sub_posteriors": entries, "draws": DRAWS, "seed": 1, "max_seconds": 100_000}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every host has a file `shard.csv`, each with other rows, and can see no other host's."""
    folder, rng = tmp_path_factory.mktemp("hosts"), np.random.default_rng(1)
    for host, slope in (SITES | {"api": 0}).items():
        (folder / host / "data").mkdir(parents=True)
        x = rng.normal(size=200)
        y = (rng.random(200) < expit(0.3 + slope * x)).astype(int)
        pd.DataFrame({"x": x, "y": y}).to_csv(folder / host / "data" / "shard.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def undisturbed(folder):
    entries = [regression(folder / site / "data" / "shard.csv") for site in SITES]
    return mcfusion.fuse(job_of(entries), local=True)


@pytest.fixture(scope="module")
def seen(folder, undisturbed):
    jobs = {
        "pinned": job_of([regression("shard.csv", name=s, resources={s: 1}) for s in SITES]),
        "unpinned": job_of([regression("shard.csv")]) | {"draws": 4000},
    }
    (folder / "jobs.json").write_text(json.dumps(jobs))
    story = Path(__file__).with_name("compose_hosts.py")
    done = subprocess.run(
        isolated(sys.executable, story, folder, tools=["nsenter", "hostname"]),
        env=environment(PYTHONPATH=story.parents[1]),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr + (folder / "api" / "log").read_text()
    return json.loads((folder / "seen.json").read_text())


def posterior_moments(folder, hosts):
    """Each coefficient's mean and sd given these hosts' rows pooled, by quadrature."""
    rows = pd.concat(pd.read_csv(folder / host / "data" / "shard.csv") for host in hosts)
    grid = np.stack(np.meshgrid(*[np.linspace(-1.5, 2, 141)] * 2), axis=-1).reshape(-1, 2)
    margins = (grid[:, :1] + grid[:, 1:] * rows.x.to_numpy()) * (2 * rows.y.to_numpy() - 1)
    weights = softmax(log_expit(margins).sum(axis=1) - (grid**2).sum(axis=1) / (2 * PRIOR_SD**2))
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    return dict(zip(["Intercept", "x"], zip(mean, sd, strict=True), strict=True))


def test_the_health_checks_pass(seen):
    assert all(seen["healthy"])


def test_a_workers_health_check_is_of_its_own_node(seen):
    assert seen["healthy while one is away"] == [True, False]


def test_sites_that_keep_their_own_files_give_the_pooled_answer(seen, folder):
    assert seen["restarted"]["status"] == "succeeded", seen["restarted"]
    assert all(seen["workers"])
    draws = pd.read_parquet(folder / "draws.parquet")
    for name, (mean, sd) in posterior_moments(folder, SITES).items():
        assert_moments(draws[name], mean, sd)


def test_a_node_killed_and_restarted_mid_job_leaves_the_draws_unchanged(seen, folder, undisturbed):
    progress = seen["while away"]["progress"]
    assert 0 < progress["draws"] < DRAWS
    assert "site-b" in progress["detail"]
    np.testing.assert_array_equal(pd.read_parquet(folder / "draws.parquet"), undisturbed.draws)


def test_an_unpinned_entry_reads_the_apis_file_and_not_a_sites_namesake(seen, folder):
    local = mcfusion.fuse(
        job_of([regression(folder / "api" / "data" / "shard.csv")]) | {"draws": 4000}, local=True
    )
    assert seen["unpinned"]["parameters"] == local.document.model_dump()["parameters"]


def test_a_node_that_stays_away_fails_the_job_by_name(seen):
    state = seen["stayed away"]
    assert state["status"] == "failed"
    assert state["error"]["field"] == "sub_posteriors[1].resources"
    assert "site-b" in state["error"]["message"]
