"""The token, a full queue, and what becomes of jobs when the server or its disk fails."""

import json
import resource
import shutil
import signal
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest

from mcfusion import Client
from mcfusion.service.store import VERSION
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core import engine
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.kinds.loading import load
from support.cluster_jobs import cancelled_midway
from support.sample_jobs import endless, normals
from support.serving import MCFUSION, PATIENCE, TOKEN, environment, fault, is_alive, until


def refused_start(*options):
    ended = subprocess.run(
        [MCFUSION, "serve", "--port", "0", *map(str, options)],
        env=environment(COLUMNS=1000),
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    assert "Traceback" not in ended.stderr
    return ended.returncode, ended.stderr


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer a-long", f"Basic {TOKEN}", "Bearer é"])
def test_every_api_route_needs_the_token(strict, header):
    routes = strict.http.get("/openapi.json").json()["paths"]
    guarded = [(verb, path) for path in routes for verb in routes[path] if path.startswith("/v1")]
    assert len(guarded) >= 12
    for verb, path in guarded:
        response = strict.http.request(verb, path, headers={"Authorization": header.encode()})
        assert fault(response) == (401, "unauthorized", "Authorization")
        assert response.headers["WWW-Authenticate"] == "Bearer"


def test_probes_and_pages_need_no_token_and_take_any_host(strict):
    with httpx.Client(base_url=strict.url, headers={"Host": "a.example"}, trust_env=False) as http:
        for path in ("/healthz", "/readyz", "/metrics", "/docs", "/"):
            assert http.get(path).status_code == 200
    assert TOKEN not in strict.log


def test_what_no_check_caught_the_run_reports(strict):
    job_id = strict.submit({"sub_posteriors": [{"kind": "density", "log_density": "x"}]})
    state = strict.wait(job_id)
    assert (state["status"], state["error"]["code"]) == ("failed", "invalid_input")
    assert fault(strict.http.get(f"/v1/jobs/{job_id}/draws")) == (409, "no_result", None)
    lines = [json.loads(line) for line in strict.log.splitlines() if line.startswith("{")]
    assert "accepted" in [line["message"] for line in lines if line.get("job") == job_id]


def test_a_full_queue_says_when_to_come_back(strict):
    key = {"Idempotency-Key": "waiting"}
    running, dropped = strict.submit(endless()), strict.submit(normals())
    waiting = strict.submit(normals(), headers=key)
    strict.wait_for_draws(running)
    response = strict.http.post("/v1/jobs", json=normals())
    assert fault(response) == (429, "queue_full", None)
    assert int(response.headers["Retry-After"]) > 0
    assert strict.submit(normals(), headers=key) == waiting
    assert strict.status(waiting)["status"] == "queued"

    state = strict.http.post(f"/v1/jobs/{dropped}/cancel").json()
    assert (state["status"], state["started_at"], state["has_result"]) == ("cancelled", None, False)
    last = strict.submit(normals())
    strict.http.delete(f"/v1/jobs/{running}")
    assert strict.wait(waiting)["finished_at"] <= strict.wait(last)["started_at"]


def test_a_job_out_of_time_keeps_its_draws(strict):
    """While it waits in the queue, it is given a journal in which all its time is spent."""
    job = endless()
    with strict.held_job() as ahead:
        strict.submit(ahead)
        job_id = strict.submit(job)
        folder = strict.state / "jobs" / job_id
        cancelled_midway(job, folder)
        Journal(folder).append(Batch(np.empty((0, 1)), {}, {}), seconds=job["max_seconds"])
    state = strict.wait(job_id)
    assert (state["status"], state["error"]["code"]) == ("failed", "timed_out")
    strict.assert_incomplete(job_id)


@contextmanager
def files_limited(server, size):
    """No file of the API's may grow past `size`: a full disk that needs no root to make."""
    process = psutil.Process(server.process.pid)
    before = process.rlimit(resource.RLIMIT_FSIZE)
    process.rlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        process.rlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="needs Linux")
def test_a_full_disk_is_a_clear_error_and_harms_nothing(strict):
    earlier = strict.run(normals())
    draws = strict.draws(earlier)
    wordy = {"sub_posteriors": [{"kind": "density", "log_density": "-x^2" + " " * 19_000}] * 30}
    with files_limited(strict, 300_000):
        assert fault(strict.http.post("/v1/jobs", json=wordy)) == (507, "disk_full", None)
        assert fault(strict.http.post("/v1/files", content=bytes(400_000)))[0] == 507
        state = strict.wait(strict.submit(normals(draws=1_000_000)))
        assert (state["status"], state["error"]["code"]) == ("failed", "disk_full")
        assert not state["has_result"]
        assert not (strict.state / "jobs" / state["id"]).exists()
        assert strict.http.delete(f"/v1/jobs/{state['id']}").status_code == 204
    assert not list(strict.data_root.glob("uploads/*"))
    assert strict.draws(earlier).equals(draws)
    strict.run(normals())


def test_while_no_worker_can_start_the_server_is_not_ready_and_a_job_keeps_its_draws(strict):
    def kill_actors():
        for process in strict.descendants():
            with suppress(psutil.Error):
                if process.name().startswith(("ray::Worker", "ray::Coord")):
                    process.kill()
        return True

    job_id = strict.submit(endless())
    strict.wait_for_draws(job_id)
    until(lambda: kill_actors() and strict.status(job_id)["status"] == "failed")
    until(lambda: kill_actors() and strict.http.get("/readyz").status_code == 503)
    error = strict.status(job_id)["error"]
    assert error["code"] == "failed" and "memory" not in error["message"]
    strict.assert_incomplete(job_id)
    until(lambda: strict.http.get("/readyz").is_success, "new workers")
    strict.run(normals())


def test_one_server_for_a_state_folder(strict):
    status, message = refused_start("--state", strict.state)
    assert status == 1
    assert "another server is using" in message


def test_a_state_folder_from_a_later_release_is_left_untouched(tmp_path):
    state = shutil.copytree(Path(__file__).with_name("state-format-1"), tmp_path / "state")
    with closing(sqlite3.connect(state / "jobs.sqlite")) as database:
        database.execute(f"PRAGMA user_version = {VERSION + 1}")
    before = (state / "jobs.sqlite").read_bytes()
    status, message = refused_start("--state", state)
    assert status == 1
    assert "upgrade mcfusion" in message
    assert (state / "jobs.sqlite").read_bytes() == before


def undisturbed(job, count):
    """The first draws of a run in this process."""
    job, executor, batches = parse_job(job), LocalExecutor(), []
    events = engine.run(job, executor, load, Position())
    while sum(map(len, batches)) < count:
        if isinstance(event := next(events), Batch):
            batches.append(event.draws[:, 0])
    return np.concatenate(batches)[:count]


def test_jobs_outlive_kill_9_and_sigterm_and_the_loss_of_the_head(strict):
    """One job meets all three in turn, while a client follows another that waits behind it."""
    job_id, waiting = strict.submit(endless()), strict.submit(normals())
    seed, committed = strict.status(waiting)["seed"], 0
    strict.settings["port"] = httpx.URL(strict.url).port
    following = ThreadPoolExecutor(1).submit(Client(strict.url, TOKEN).result, waiting)

    def kill_the_head():
        head.kill()
        until(lambda: strict.http.get("/readyz").status_code == 503, "/readyz to fail")
        assert strict.http.get("/healthz").status_code == 200
        return strict.process.wait(PATIENCE)

    # With the grace of the next start. A short one would end a server that is merely starved.
    for end, status, grace in [
        (lambda: strict.stop(signal.SIGKILL), -signal.SIGKILL, PATIENCE),
        (lambda: strict.stop(signal.SIGTERM), 0, 12),
        (kill_the_head, 1, PATIENCE),
    ]:
        strict.wait_for_draws(job_id, committed + 1)
        committed = strict.status(job_id)["progress"]["draws"]
        processes = strict.descendants()
        (head,) = (process for process in processes if process.name() == "gcs_server")
        folder = Path(head.environ()["HOME"])
        assert end() == status
        # Left to themselves, Ray's agents would stay for a minute.
        until(lambda left=processes: not any(map(is_alive, left)), "the cluster to end", 45)
        assert not folder.exists()
        strict.settings["cluster_grace_seconds"] = grace
        strict.start()
        until(lambda: "running from batch" in strict.log)
        assert "running from batch 0" not in strict.log

    strict.wait_for_draws(job_id, committed + 1)
    strict.http.post(f"/v1/jobs/{job_id}/cancel")
    assert strict.wait(job_id)["status"] == "cancelled"
    assert (following.result().complete, following.result().seed) == (True, seed)
    draws = strict.draws(job_id)["x"]
    assert len(draws) > committed
    assert np.array_equal(draws, undisturbed(endless(), len(draws)))
