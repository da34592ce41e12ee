"""The driver's loop, in-process. On Ray it is the same loop."""

import subprocess
import sys
import threading
import warnings

import numpy as np
import pytest

import mcfusion
from mcfusion_coordinator.cluster import LocalCluster
from mcfusion_coordinator.run.driver import MOST_LOSSES
from mcfusion_coordinator.run.event_queue import CAPACITY, EventQueue
from mcfusion_coordinator.run.journal import Journal
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_workers.runtime.handle import Lost
from support.cluster_jobs import assert_same, cancelled_midway, regression, run, survey
from support.sample_jobs import endless, normals, quartic
from support.serving import until

EVERY_KERNEL_IS_LOADED = """
import importlib, pathlib
import mcfusion_core
from mcfusion_workers.runtime.startup import prepare

prepare()
root = pathlib.Path(mcfusion_core.__file__).parent
for path in root.rglob("[!_]*.py"):
    importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
print([one.py_func for one in mcfusion_core.numerics.compiling._kernels if not one.signatures])
"""
GROUP_KERNELS = """
import sys
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.groups.intercept_rules import draw_intercepts
from mcfusion_workers.kinds.loading import kinds_of
from mcfusion_workers.runtime.startup import prepare

entry = {"kind": "regression", "family": "poisson", "formula": sys.argv[1], "data": "rows.csv"}
prepare(kinds_of(parse_job({"sub_posteriors": [entry]})))
print(bool(draw_intercepts.signatures))
"""


def test_no_kernel_is_left_to_compile_while_a_job_samples():
    done = subprocess.run([sys.executable, "-c", EVERY_KERNEL_IS_LOADED], capture_output=True)
    assert done.stdout.strip() == b"[]", done.stderr.decode()


@pytest.mark.parametrize(("formula", "loaded"), [("y ~ x", b"False"), ("y ~ (1 | g)", b"True")])
def test_only_a_job_with_groups_waits_for_their_kernels(formula, loaded):
    done = subprocess.run([sys.executable, "-c", GROUP_KERNELS, formula], capture_output=True)
    assert done.stdout.strip() == loaded, done.stderr.decode()


def test_a_cancelled_job_keeps_its_draws_and_its_random_seed_and_can_be_resumed(tmp_path):
    job = quartic(draws=50_000, seed=None)
    part = cancelled_midway(job, tmp_path)
    assert not part.summary.complete
    assert part.summary.stop_reason.code == "cancelled"
    assert part.summary.seed < 2**53
    whole = run(job, folder=tmp_path)
    assert_same(whole, run(job | {"seed": part.summary.seed}))
    np.testing.assert_array_equal(whole.draws["x"][: part.summary.draws], part.draws["x"])
    assert whole.summary.seconds.sampling > part.summary.seconds.sampling
    assert not whole.summary.warnings


def test_a_finished_journal_gives_its_result_without_the_data(tmp_path):
    survey().to_csv(tmp_path / "rows.csv", index=False)
    job = regression(tmp_path / "rows.csv", draws=100)
    first = run(job, folder=tmp_path)
    (tmp_path / "rows.csv").unlink()
    assert_same(run(job, folder=tmp_path), first)


class Unlucky(LocalCluster):
    """Every attempt ends in a loss, before its work or after it."""

    def __init__(self, works):
        super().__init__()
        self.works, self.attempts = works, 0

    def _attempt(self, order, feed):
        self.attempts += 1
        if self.works:
            super()._attempt(order, feed)
        raise Lost("gone")


def test_losses_without_progress_end_the_job():
    cluster = Unlucky(works=False)
    with pytest.raises(FusionError, match="died"):
        run(normals(), cluster)
    assert cluster.attempts == MOST_LOSSES


def test_a_job_whose_workers_cannot_start_keeps_its_draws_and_does_not_blame_memory(tmp_path):
    job = quartic(draws=50_000)
    part = cancelled_midway(job, tmp_path)
    left = run(job, Unlucky(works=False), tmp_path)
    np.testing.assert_equal(left.draws, part.draws)
    reason = left.summary.stop_reason
    assert (left.summary.complete, reason.code) == (False, "no_workers")
    assert "while starting" in reason.message and "memory" not in reason.message


def test_a_loss_after_the_last_event_changes_nothing():
    cluster = Unlucky(works=True)
    assert_same(run(normals(seed=1), cluster), run(normals(seed=1)))
    assert cluster.attempts == 1


def test_data_that_changed_since_the_first_draws_are_an_error(tmp_path):
    cancelled_midway(regression(draws=5_000_000), tmp_path)
    with pytest.raises(FusionError, match="changed"):
        run(regression(survey(seed=2), draws=5_000_000), folder=tmp_path)


def test_the_time_of_earlier_attempts_counts_against_the_budget(tmp_path):
    job = quartic(draws=50_000)
    part = cancelled_midway(job, tmp_path).summary
    late = run(job | {"max_seconds": Journal(tmp_path).seconds / 2}, folder=tmp_path).summary
    assert (late.complete, late.draws) == (False, part.draws)
    assert late.stop_reason.code == "timed_out"
    assert "max_seconds" in late.stop_reason.message


def test_a_job_cancelled_before_it_is_planned_has_no_parameters():
    cancel = threading.Event()
    cancel.set()
    summary = run(endless(), cancel=cancel).summary
    assert (summary.complete, summary.draws, summary.parameters) == (False, 0, {})


def test_progress_ends_at_the_target_with_the_jobs_own_acceptance():
    reports = []
    counts = run(quartic(draws=20_000), on_progress=reports.append).summary.diagnostics
    stages = [report.stage for report in reports if report.stage != "compiling"]
    assert list(dict.fromkeys(stages)) == ["starting", "planning", "sampling"]
    last = reports[-1]
    assert (last.draws, last.target, last.seconds_left) == (20_000, 20_000, 0)
    assert last.acceptance == counts["accepted"] / counts["proposals"]


def test_a_producer_runs_only_a_little_ahead_and_stops_when_abandoned():
    made, ended = [], threading.Event()

    def produce(feed):
        try:
            while True:
                made.append(len(made))
                feed.put(made[-1])
        finally:
            ended.set()

    feed = EventQueue(produce)
    until(lambda: len(made) > CAPACITY)
    assert feed.take(1) == list(range(CAPACITY))
    feed.abandon(60)
    assert ended.is_set()
    assert len(made) <= 2 * CAPACITY + 1


def test_fuse_takes_a_mapping_a_typed_job_or_a_file_whose_paths_start_beside_it(tmp_path):
    survey().to_parquet(tmp_path / "rows.parquet")
    on_disk = mcfusion.Job(**regression("rows.parquet", draws=50))
    (tmp_path / "job.json").write_text(on_disk.model_dump_json())
    jobs = [regression(draws=50), mcfusion.Job(**regression(draws=50)), tmp_path / "job.json"]
    first, *others = (mcfusion.fuse(job, local=True).draws for job in jobs)
    assert first.shape == (50, 2)
    assert all(first.equals(other) for other in others)


def test_fuse_is_silent_about_a_sound_result_and_warns_of_a_doubtful_one():
    with warnings.catch_warnings(action="error"):
        assert mcfusion.fuse(normals(), local=True).complete
    rows = survey()
    rows.loc[0, "x"] = np.nan
    with pytest.warns(UserWarning, match="missing"):
        mcfusion.fuse(regression(rows, draws=50), local=True)


def test_pins_are_not_ignored_in_silence():
    job = regression(draws=50)
    job["sub_posteriors"][0]["resources"] = {"site": 1}
    (warning,) = run(job).summary.warnings
    assert "`resources` are ignored" in warning


def test_fuse_refuses_an_address_for_a_local_run():
    with pytest.raises(InvalidInput, match="address"):
        mcfusion.fuse(normals(), local=True, address="auto")
