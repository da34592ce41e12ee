"""Which job runs when, the operator's limit on time, and starting on any stored job."""

import sqlite3
import threading
from contextlib import closing

import numpy as np
import pytest

from mcfusion.service.queue.runner import MAX_CRASHES
from mcfusion.service.queue.scheduling import SUSPECT_CRASHES, QueuedJob, Scheduler
from mcfusion_coordinator.run.driver import RunRecorder
from mcfusion_coordinator.run.journal import Journal
from support.cluster_jobs import cancelled_midway
from support.sample_jobs import endless, normals
from support.serving import fault, until
from support.serving_in_process import InProcessServer

A, B, C, D = (QueuedJob(name, number, 0, False) for number, name in enumerate("abcd"))
ONE_SLOT = Scheduler(regular_slots=1, quick_seconds=30)


def test_the_extra_slot_takes_the_quickest_then_the_unknown_and_never_the_slow():
    full, expected = {A: "regular"}, {"b": 31, "d": 1}
    assert ONE_SLOT.next([B, C, D], {}, expected) == (B, "regular")
    assert ONE_SLOT.next([B, C, D], full, expected) == (D, "quick")
    assert ONE_SLOT.next([B, C], full, expected) == (C, "quick")
    assert ONE_SLOT.next([B], full, expected) is None
    assert ONE_SLOT.next([D], full | {C: "quick"}, expected) is None
    assert Scheduler(1, 0).next([D], full, expected) is None


def test_a_job_in_the_extra_slot_gets_a_regular_one_in_its_turn():
    assert ONE_SLOT.next([D], {C: "quick"}, {}) == (C, "regular")
    assert ONE_SLOT.next([B, D], {C: "quick"}, {}) == (B, "regular")


def test_jobs_that_were_in_crashes_together_run_apart():
    first, second = (job._replace(crashes=SUSPECT_CRASHES) for job in (A, B))
    assert Scheduler(2, 30).next([second, C], {first: "regular"}, {}) == (C, "regular")
    assert Scheduler(2, 30).next([second._replace(cancelled=True)], {first: "regular"}, {}) is None
    assert Scheduler(2, 30).next([second], {C: "regular"}, {}) == (second, "regular")


def test_a_small_job_passes_big_ones(tmp_path):
    with InProcessServer(tmp_path, check_seconds=200) as server:
        first, second, third = (server.submit(endless(draws=100_000_000)) for _ in range(3))
        server.run(normals())
        states = [server.status(job_id) for job_id in (first, second, third)]
    assert [state["status"] for state in states] == ["running", "running", "queued"]
    assert states[2]["started_at"] is None


def test_a_job_that_is_slow_in_the_extra_slot_waits_for_its_turn_and_then_runs(tmp_path):
    with InProcessServer(tmp_path, max_running=1, quick_seconds=0.01) as server:
        ahead, slow = server.submit(endless()), server.submit(endless())
        until(lambda: (state := server.status(slow))["started_at"] and state["queue_position"] == 1)
        made = Journal(server.state / "jobs" / slow).position.draws
        server.http.delete(f"/v1/jobs/{ahead}")
        server.wait_for_draws(slow, made + 1)
        assert server.status(slow)["status"] == "running"


def test_a_queued_job_shows_its_place(tmp_path):
    with InProcessServer(tmp_path, paused=True) as server:
        ids = [server.submit(normals()) for _ in range(4)]
        assert [server.status(job_id)["queue_position"] for job_id in ids] == [1, 2, 3, 4]
        server.http.post(f"/v1/jobs/{ids[1]}/cancel")
        server.http.delete(f"/v1/jobs/{ids[0]}")
        listed = server.http.get("/v1/jobs").json()["jobs"]
    assert [state["queue_position"] for state in listed] == [2, 1, None]


def test_the_operator_limits_max_seconds_of_new_jobs_and_stored_ones(tmp_path):
    with InProcessServer(tmp_path, paused=True) as server:
        stored = server.submit(endless())
    with InProcessServer(tmp_path, max_seconds=20) as server:
        response = server.http.post("/v1/jobs", json=normals(max_seconds=21))
        assert fault(response) == (422, "invalid_input", "max_seconds")
        assert "at most 20" in response.text
        for job, allowed in [(normals(), 20), (normals(max_seconds=19), 19)]:
            assert server.service.store.job(server.submit(job)).max_seconds == allowed
        assert "20 s" in server.wait(stored)["error"]["message"]


def left_by_a_crash(folder, stop, crashes=0):
    """The id of a job with draws, which was running when the server died."""
    with InProcessServer(folder, paused=True) as server:
        job_id = server.submit(endless())
    cancelled_midway(endless(), server.state / "jobs" / job_id)
    with closing(sqlite3.connect(server.state / "jobs.sqlite")) as database, database:
        change = "UPDATE jobs SET status = 'running', stop = ?, crashes = ? WHERE id = ?"
        database.execute(change, (stop, crashes, job_id))
    return job_id


@pytest.fixture
def held_summaries(monkeypatch):
    """The summary of a cancelled job waits until `release` is set, as if it were very large."""
    begun, release, summary = threading.Event(), threading.Event(), RunRecorder.summary

    def held(recorder, cancelled):
        if cancelled and threading.current_thread() is not threading.main_thread():
            begun.set()
            release.wait(300)
        return summary(recorder, cancelled)

    monkeypatch.setattr(RunRecorder, "summary", held)
    yield begun, release
    release.set()


def test_the_server_works_while_it_summarises_a_cancelled_job(tmp_path, held_summaries):
    (begun, release), job_id = held_summaries, left_by_a_crash(tmp_path, "cancel")
    with InProcessServer(tmp_path, max_running=1) as server:
        until(begun.is_set)
        server.run(normals())
        # So that a crash now would count against it.
        assert server.status(job_id)["status"] == "running"
        release.set()
        assert server.wait(job_id)["status"] == "cancelled"
        server.assert_incomplete(job_id)


def test_a_cancel_that_keeps_killing_the_server_is_not_tried_again(tmp_path, held_summaries):
    job_id = left_by_a_crash(tmp_path, "cancel", MAX_CRASHES - 1)
    with InProcessServer(tmp_path) as server:
        state = server.wait(job_id)
    assert (state["status"], state["has_result"]) == ("cancelled", False)
    assert "died 10 times" in state["error"]["message"]
    assert not held_summaries[0].is_set()


def test_stored_jobs_that_cannot_be_read_or_deleted_stop_nothing(tmp_path):
    stuck, damaged = left_by_a_crash(tmp_path, "delete"), left_by_a_crash(tmp_path, None)
    jobs = tmp_path / "state" / "jobs"
    (jobs / stuck).rename(tmp_path / "elsewhere")
    (jobs / stuck).touch()
    (jobs / damaged / "journal.json").write_bytes(np.random.default_rng(1).bytes(99))
    with InProcessServer(tmp_path) as server:
        server.run(normals())
        assert "damaged" in server.wait(damaged)["error"]["message"]
