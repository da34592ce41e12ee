"""A server started on a copy of `state-format-1`, as every later release must."""

import sqlite3
from contextlib import closing

import pytest

from support.harness import assert_moments
from support.sample_jobs import normals

SUCCEEDED, FAILED, CANCELLED, QUEUED = (f"{n}" * 16 for n in range(1, 5))


def test_a_finished_job_keeps_its_result_draws_and_key(strict):
    result, draws = strict.fetch(SUCCEEDED, "result").json(), strict.draws(SUCCEEDED)["x"]
    assert (strict.status(SUCCEEDED)["status"], result["draws"], len(draws)) == (
        "succeeded",
        500,
        500,
    )
    assert result["parameters"]["x"]["mean"] == pytest.approx(draws.mean(), rel=1e-12)
    assert_moments(draws, 1, 0.5**0.5)
    assert strict.fetch(SUCCEEDED, "report").text.startswith("<!")
    assert strict.submit(normals(seed=1), headers={"Idempotency-Key": "stored"}) == SUCCEEDED


def test_a_failed_job_keeps_its_error(strict):
    state = strict.status(FAILED)
    assert (state["status"], state["error"]["field"]) == ("failed", "sub_posteriors[0].data")


def test_a_cancel_that_a_crash_interrupted_is_carried_out(strict):
    assert strict.status(CANCELLED)["status"] == "cancelled"
    result = strict.fetch(CANCELLED, "result").json()
    assert not result["complete"]
    assert len(strict.draws(CANCELLED)) == result["draws"] > 0


def test_a_waiting_job_runs(strict):
    assert strict.wait(QUEUED)["status"] == "succeeded"
    assert_moments(strict.draws(QUEUED)["x"], 2, 0.5**0.5)


def test_a_job_that_keeps_killing_the_server_is_given_up(strict):
    state = strict.status("5" * 16)
    assert state["status"] == "failed"
    assert "died 10 times" in state["error"]["message"]


def test_a_deletion_that_a_crash_interrupted_is_finished(strict):
    with closing(sqlite3.connect(strict.state / "jobs.sqlite")) as database:
        assert not database.execute("SELECT * FROM documents WHERE id = ?", ["6" * 16]).fetchall()
    assert not (strict.state / "jobs" / ("6" * 16)).exists()
