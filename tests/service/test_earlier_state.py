"""The shared server started on a copy of `state-format-1`, as every later release must.

These come before test_load.py, whose random requests may delete any job.
"""

import sqlite3
from contextlib import closing

import pytest

from harness import assert_moments
from sample_jobs import normals

SUCCEEDED, FAILED, CANCELLED, QUEUED = (f"{n}" * 16 for n in range(1, 5))


def test_a_finished_job_keeps_its_result_draws_and_key(server):
    result, draws = server.fetch(SUCCEEDED, "result").json(), server.draws(SUCCEEDED)["x"]
    assert (server.status(SUCCEEDED)["status"], result["draws"], len(draws)) == (
        "succeeded",
        500,
        500,
    )
    assert result["parameters"]["x"]["mean"] == pytest.approx(draws.mean(), rel=1e-12)
    assert_moments(draws, 1, 0.5**0.5)
    assert server.fetch(SUCCEEDED, "report").text.startswith("<!")
    assert server.submit(normals(seed=1), headers={"Idempotency-Key": "stored"}) == SUCCEEDED


def test_a_failed_job_keeps_its_error(server):
    state = server.status(FAILED)
    assert (state["status"], state["error"]["field"]) == ("failed", "sub_posteriors[0].data")


def test_a_cancel_that_a_crash_interrupted_is_carried_out(server):
    assert server.status(CANCELLED)["status"] == "cancelled"
    result = server.fetch(CANCELLED, "result").json()
    assert not result["complete"]
    assert len(server.draws(CANCELLED)) == result["draws"] > 0


def test_a_waiting_job_runs(server):
    assert server.wait(QUEUED)["status"] == "succeeded"
    assert_moments(server.draws(QUEUED)["x"], 2, 0.5**0.5)


def test_a_job_that_keeps_killing_the_server_is_given_up(server):
    state = server.status("5" * 16)
    assert state["status"] == "failed"
    assert "died 10 times" in state["error"]["message"]


def test_a_deletion_that_a_crash_interrupted_is_finished(server):
    with closing(sqlite3.connect(server.state / "jobs.sqlite")) as database:
        assert not database.execute("SELECT * FROM documents WHERE id = ?", ["6" * 16]).fetchall()
    assert not (server.state / "jobs" / ("6" * 16)).exists()
