"""A job carries on if its new plan makes the same batches, and otherwise starts again."""

import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest

import mcfusion
from mcfusion_coordinator.run.journal import Journal
from mcfusion_coordinator.run.request import this_build
from mcfusion_core import engine
from mcfusion_core.runtime import sampler
from mcfusion_core.runtime.events import Batch
from support.cluster_jobs import assert_same, cancelled_midway, regression, run, survey
from support.sample_jobs import quartic
from support.serving_in_process import InProcessServer

JOB = quartic(draws=30_000)
FIRST_RELEASE = Path(__file__).with_name("first-release-journals")


@pytest.fixture(scope="module")
def undisturbed():
    return run(JOB)


def as_if_from_another_release(folder):
    path = folder / "journal.json"
    head = json.loads(path.read_text())
    head["outline"]["fingerprint"] = "another"
    path.write_text(json.dumps(head | {"build": "another"}))


def said(result):
    return [note for note in result.summary.notes if note.startswith("After an")]


def test_a_server_digests_the_build_as_it_starts_and_a_check_never_does(tmp_path):
    this_build.cache_clear()
    mcfusion.check(JOB, progress=False)
    assert this_build.cache_info().currsize == 0
    with InProcessServer(tmp_path, paused=True):
        assert this_build.cache_info().currsize == 1


def test_another_prediction_of_the_time_changes_nothing(tmp_path, monkeypatch, undisturbed):
    cancelled_midway(JOB, tmp_path)
    choose = engine.choose

    def dearer(problem):
        choice = choose(problem)
        choice.sampler.seconds *= 1.01
        return choice

    monkeypatch.setattr(engine, "choose", dearer)
    resumed = run(JOB, folder=tmp_path)
    assert_same(resumed, undisturbed)
    assert not said(resumed)


def test_a_release_that_makes_the_same_batches_carries_on(tmp_path, undisturbed):
    part = cancelled_midway(JOB, tmp_path)
    as_if_from_another_release(tmp_path)
    reports = []
    resumed = run(JOB, folder=tmp_path, on_progress=reports.append)
    assert_same(resumed, undisturbed)
    (note,) = said(resumed)
    assert f"carried on from its first {part.summary.draws:,} draws" in note
    assert min(report.draws for report in reports) == part.summary.draws
    assert reports[-1].detail == note
    assert said(run(JOB, folder=tmp_path)) == [note]


@pytest.mark.parametrize("upgraded", [False, True])
def test_batches_of_another_size_are_not_joined(tmp_path, monkeypatch, undisturbed, upgraded):
    with monkeypatch.context() as earlier:
        earlier.setattr(sampler, "BATCH_SECONDS", 0.001)
        earlier.setattr(sampler, "_OVERHEAD_SECONDS", 0.0001)
        cancelled_midway(JOB, tmp_path)
    Journal(tmp_path).append(Batch(np.empty((0, 1))), seconds=200)
    if upgraded:
        as_if_from_another_release(tmp_path)
    again = run(JOB, folder=tmp_path)
    assert_same(again, undisturbed)
    (note,) = said(again)
    assert "started again" in note
    assert (again.summary.seconds.sampling < 200) == upgraded


def test_data_that_changed_along_with_the_release_are_not_joined(tmp_path):
    rows = survey()
    cancelled_midway(regression(rows, draws=600_000), tmp_path)
    as_if_from_another_release(tmp_path)
    rows.loc[0, "x"] += 0.01
    job = regression(rows, draws=600_000)
    again = run(job, folder=tmp_path)
    assert_same(again, run(job))
    assert "started again" in said(again)[0]


def test_a_cancel_does_not_pass_old_batches_off_as_this_releases(tmp_path):
    cancelled_midway(JOB, tmp_path)
    as_if_from_another_release(tmp_path)
    cancel = threading.Event()
    cancel.set()
    assert run(JOB, folder=tmp_path, cancel=cancel).summary.draws > 0
    assert Journal(tmp_path).build == "another"


@pytest.mark.parametrize("name", ["bm", "envelope", "smc"])
def test_an_unfinished_job_of_the_first_release_ends_as_a_new_one_would(tmp_path, name):
    folder = shutil.copytree(FIRST_RELEASE / name, tmp_path / name)
    job = json.loads((folder / "job.json").read_text())
    assert Journal(folder).position.batches and not Journal(folder).finished
    resumed, fresh = run(job, folder=folder), run(job)
    assert resumed.summary.complete
    # On another kind of CPU, the stored draws differ by rounding.
    np.testing.assert_allclose(resumed.draws["x"], fresh.draws["x"], rtol=0, atol=1e-6)
    (note,) = said(resumed)
    assert note.startswith("After an upgrade")
    assert name != "smc" or "started again" in note
