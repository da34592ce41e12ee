"""Jobs on real Ray actors: the same draws as in-process, whatever happens to the actors."""

import ctypes
import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from functools import cache

import numpy as np
import psutil
import pytest
import ray

import mcfusion
from mcfusion_coordinator.ray_cluster import attempts as ray_cluster
from mcfusion_coordinator.ray_cluster import watchdog
from mcfusion_coordinator.ray_cluster.placement import Policy, assign_slots
from mcfusion_core.errors import FusionError, InvalidInput, Unsuitable
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.events import Batch, Position
from mcfusion_core.runtime.executor import Quota, Task
from mcfusion_workers.runtime.actor import Worker
from mcfusion_workers.runtime.ray_executor import RayExecutor
from support.cluster_jobs import assert_same, regression, run, survey
from support.harness import assert_moments, density
from support.sample_jobs import endless, normals, quartic
from support.serving import is_alive, until

TUNED = {"T": None, "precondition": True}


def mixed(family, terms, **settings):
    """Every group has rows in every shard."""
    job = regression(survey(120).assign(g=np.arange(120) % 10), family=family, **settings)
    job["sub_posteriors"][0] |= {"formula": f"y ~ x + {terms}", "group_effects": "draws"}
    return job


JOBS = {
    "group intercepts": mixed("bernoulli", "(1 | g)", draws=5_000),
    "normal group intercepts": mixed("gaussian", "(1 | g)", draws=5_000),
    "group slopes": mixed("gaussian", "(x | g)", draws=500),
    "bm": quartic(draws=30_000),
    "bm up a tree, in lanes": quartic(
        sub_posteriors=[density("-x^4/64", copies=32)], draws=500, **TUNED
    ),
    "bm on shards": regression(method="bm", draws=200),
    "ou": quartic(method="ou", draws=1_000),
    "envelope": regression(shards=5, method="envelope", draws=100_000),
    "smc": regression(shards=4, family="gaussian", method="smc", draws=1_000),
    "kinds without rows": {
        "sub_posteriors": [
            {"kind": "distribution", "family": "rice", "args": {"b": 1, "loc": -2}, "copies": 2},
            {"kind": "draws", "files": "sites", "data": [{"mu": survey(300, k).x} for k in (1, 2)]},
            {"kind": "studies", "data": survey(3).assign(se=1.0), "estimate": "x"},
        ],
        "draws": 300,
        "seed": 1,
    },
}
LONG = quartic(draws=250_000)
GAMMA_MODEL = """
import numpy as np

class Gamma:
    parameters, bounds = ["rate"], {"rate": (0, None)}

    def log_density(self, x):
        return 2 * np.log(x[:, 0]) - x[:, 0]
"""


@cache
def in_process(name):
    return run(JOBS[name])


@pytest.fixture(scope="module")
def undisturbed():
    return run(LONG)


def actors(role=""):
    found = []
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            name = process.name()
            if (
                name.startswith(("ray::Worker", "ray::Coord"))
                and role in name
                and is_alive(process)
            ):
                found.append(process)
    return found


@contextmanager
def crew_of(cluster, workers):
    """This process stands in for the coordinator."""
    nodes, home = cluster._nodes()
    group = cluster._pool.lend(home, assign_slots(nodes, home, None, workers))
    ray.get(
        [worker.actor.join.remote(group.workers, me) for me, worker in enumerate(group.workers)]
    )
    yield RayExecutor(group.workers)
    cluster._pool.take_back(group)


def first_batches(executor, batch, count, worker_led=True):
    with closing(executor.pipeline(batch, [], Quota(Position(), count, 1), worker_led)) as batches:
        return list(itertools.islice(batches, count))


@pytest.mark.parametrize("workers", [1, 2, 3])
@pytest.mark.parametrize("name", JOBS)
def test_one_seed_gives_the_same_draws_on_any_number_of_workers(cluster, name, workers):
    cluster.policy = Policy(workers)
    assert_same(run(JOBS[name], cluster), in_process(name))


def test_sub_posteriors_are_spread_evenly_and_nested_tasks_reach_their_owners(cluster):
    def where(executor):
        return os.getpid()

    def everywhere(executor):
        return executor.run([Task(near, where) for near in (None, *range(executor.size))])

    with crew_of(cluster, 3) as executor:
        executor.place([{}] * 6)
        owners = executor.run([Task(index, where) for index in range(6)])
        assert [owners.count(owner) for owner in owners] == [2] * 6
        nested = executor.run([Task(index, everywhere) for index in (5, 0, 4)])
        assert nested == [[owners[index], *owners] for index in (5, 0, 4)]
        assert set(executor.run([Task(None, where)] * 3)) == set(owners)


def test_a_shared_constant_is_sent_once_and_arrays_arrive_writable(cluster):
    def look(executor, values):
        return id(values), values.flags.writeable, values.sum()

    def pass_on(executor, values):
        return executor.run([Task(1, look, values)])[0]

    values = np.ones(100_000)
    values.flags.writeable = False
    with crew_of(cluster, 2) as executor:
        executor.place([{}] * 2)
        executor.share(values)
        (direct,) = executor.run([Task(1, look, values)])
        assert executor.run([Task(0, pass_on, values)]) == [direct]
        assert direct[1:] == (True, 100_000)


def test_a_worker_leads_one_batch_at_a_time_unless_it_waits_for_another_worker(cluster):
    def alone(executor, running, number):
        running.append(number)
        time.sleep(0.02)
        together = len(running)
        running.remove(number)
        return Batch(np.full((1, 1), number), {"together": together})

    def waiting(executor, _, number):
        # Each is answered only once both of this worker's batches have asked.
        executor.run([Task(1, lambda other: other.held[1].wait(30))])
        return Batch(np.full((1, 1), number))

    with crew_of(cluster, 2) as executor:
        executor.place([{}] * 2)
        made = first_batches(executor, alone, 8)
        assert [batch.draws.item() for batch in made] == list(range(8))
        assert {batch.counts["together"] for batch in made} == {1}
        executor.run([Task(1, lambda other: other.held.update({1: threading.Barrier(2)}))])
        executor._free = [0]
        assert len(first_batches(executor, waiting, 2)) == 2


def test_a_slow_batch_holds_up_neither_the_other_workers_nor_the_order(cluster):
    overtaken = threading.Event()

    def batch(executor, _, number):
        if number == executor.window:
            overtaken.set()
        assert number or overtaken.wait(30)
        return Batch(np.full((1, 1), number))

    with crew_of(cluster, 2) as executor:
        made = first_batches(executor, batch, 8, worker_led=False)
    assert [batch.draws.item() for batch in made] == list(range(8))


def test_the_earliest_tasks_error_comes_back_as_itself(cluster):
    def fail(executor, index):
        if index:
            raise Unsuitable("no good", f"field {index}")

    with crew_of(cluster, 2) as executor:
        executor.place([{}] * 2)
        with pytest.raises(Unsuitable) as raised:
            executor.run([Task(index % 2, fail, index) for index in range(3)])
    assert (type(raised.value), raised.value.field) == (Unsuitable, "field 1")


def test_actors_stay_warm_through_good_jobs_and_bad(cluster):
    run(normals(), cluster)
    before = actors()
    with pytest.raises(InvalidInput) as raised:
        run({"sub_posteriors": [density("-x^2"), density("gama(x)")]}, cluster)
    assert raised.value.field == "sub_posteriors[1].log_density"
    assert_same(run(normals(seed=1), cluster), run(normals(seed=1)))
    assert actors() == before


def test_jobs_at_the_same_time_do_not_disturb_each_other(cluster):
    jobs = [normals(mean, seed=1) for mean in (1, 2)]
    with ThreadPoolExecutor() as threads:
        for job, on_ray in zip(jobs, threads.map(run, jobs, [cluster] * 2), strict=True):
            assert_same(on_ray, run(job))


def test_a_resource_that_the_embedded_cluster_lacks_is_refused_by_name(cluster):
    with pytest.raises(InvalidInput, match=r"sub_posteriors\[0\].resources.*oslo.*Norway"):
        run({"sub_posteriors": [density("-x^2", name="Norway", resources={"oslo": 1})]}, cluster)


def test_a_job_whose_pinned_node_is_gone_is_offered_no_cpus(cluster):
    """The check for room to grow may come between a node's death and the news of it."""
    free, pinned = (
        parse_job({"sub_posteriors": [density("-x^2", resources=resources)]})
        for resources in ({}, {"oslo": 1})
    )
    assert (cluster._cpus_on_offer(free), cluster._cpus_on_offer(pinned)) == (1, 0)


def test_python_entries_run_in_the_workers_from_a_module_or_as_objects(cluster, tmp_path):
    """Gamma(3, 1) times Gamma(2, 2), which is Gamma(4, 3) in shape and rate."""

    class Sent:
        def __init__(self):
            self.parameters, self.bounds = ["rate"], {"rate": (0, None)}

        def log_density(self, x):
            (tmp_path / f"{os.getpid()}.pid").touch()
            return np.log(x[:, 0]) - 2 * x[:, 0]

    (tmp_path / "gamma_model.py").write_text(GAMMA_MODEL)
    entries = [{"kind": "python", "factory": one} for one in ("gamma_model:Gamma", Sent())]
    job = {"sub_posteriors": entries, "draws": 2000, "seed": 1}
    cluster.policy = Policy(2)
    on_ray = run(job, cluster, base=tmp_path)
    (caller,) = tmp_path.glob("*.pid")
    assert int(caller.stem) in [process.pid for process in actors("Worker")]
    assert_moments(on_ray.draws["rate"], 4 / 3, 2 / 3, on_ray.summary.parameters["rate"].ess)
    assert_same(on_ray, run(job, base=tmp_path))


def test_an_object_that_cannot_be_sent_is_a_clear_error(cluster):
    entry = {"kind": "python", "factory": threading.Lock()}
    with pytest.raises(FusionError, match="cannot be sent"):
        run({"sub_posteriors": [entry]}, cluster)


@pytest.fixture(scope="module")
def long_mixed():
    """A job of several batches, whose analyses use the first draws; and its undisturbed run."""
    job = regression(survey(120).assign(g=np.arange(120) // 10), draws=200_000)
    job["sub_posteriors"][0]["formula"] = "y ~ x + (1 | g)"
    return job, run(job)


@pytest.mark.parametrize("role", ["Worker", "Coordinator"])
def test_a_killed_actor_leaves_the_whole_result_unchanged(cluster, long_mixed, role):
    def kill():
        for process in actors(role):
            process.kill()

    (job, expected), reports = long_mixed, []
    recovered = run(job, cluster, on_progress=reports.append, at_first_draws=kill)
    assert "recovering" in [report.stage for report in reports]
    assert_same(recovered, expected)
    assert expected.summary.groups and expected.summary.influence
    without_times = [x.summary.model_dump(exclude={"seconds"}) for x in (recovered, expected)]
    np.testing.assert_equal(*without_times)


def test_a_stopped_worker_is_treated_as_lost(cluster, undisturbed):
    stopped, reports = [], []

    def stop_the_jobs_worker():
        (worker,) = (member for member in cluster._pool._lent if member.spec.role is Worker)
        stopped.append(psutil.Process(ray.get(worker.pid)))
        stopped[0].suspend()

    try:
        result = run(LONG, cluster, on_progress=reports.append, at_first_draws=stop_the_jobs_worker)
        assert_same(result, undisturbed)
        assert any("hung" in (report.detail or "") for report in reports)
        until(lambda: not is_alive(stopped[0]), "the stopped worker to be killed", 60)
    finally:
        with suppress(psutil.NoSuchProcess):
            stopped[0].kill()


def test_a_long_task_that_keeps_its_worker_silent_is_no_hang(cluster, tmp_path, monkeypatch):
    """It holds Python's lock and sleeps, until its process has been looked at five times."""
    pipe, looks, judge = tmp_path / "pipe", [], watchdog.Watchdog._judge
    os.mkfifo(pipe)

    def silent():
        ctypes.PyDLL(None).open(bytes(pipe), os.O_RDONLY)
        raise ValueError("ran to its end")

    def counted(watch, now):
        judge(watch, now)
        looks.append(now)
        if len(looks) >= 5:
            with suppress(OSError):
                os.close(os.open(pipe, os.O_WRONLY | os.O_NONBLOCK))

    monkeypatch.setattr(watchdog.Watchdog, "_judge", counted)
    for name in ("_ROUND_SECONDS", "_SILENT_SECONDS", "_STOPPED_SECONDS"):
        monkeypatch.setattr(watchdog, name, 0.1)
    job, reports = {"sub_posteriors": [{"kind": "python", "factory": silent}]}, []
    with pytest.raises(FusionError, match="ran to its end"):
        run(job, cluster, on_progress=reports.append)
    assert len(looks) >= 5
    assert "recovering" not in [report.stage for report in reports]


def test_a_cancel_leaves_the_actors_warm_and_fit_for_the_next_job(cluster, monkeypatch):
    monkeypatch.setattr(ray_cluster, "_WIND_DOWN_SECONDS", 300)
    cluster.policy = Policy(2)
    cancel, used = threading.Event(), set()

    def note_actors_and_cancel():
        used.update(cluster._pool._lent)
        cancel.set()

    part = run(endless(), cluster, cancel=cancel, at_first_draws=note_actors_and_cancel)
    assert part.summary.stop_reason.code == "cancelled"
    until(lambda: not cluster._pool._lent)
    reused = set()
    after = run(JOBS["bm"], cluster, at_first_draws=lambda: reused.update(cluster._pool._lent))
    assert_same(after, in_process("bm"))
    assert reused <= used <= set(cluster._pool._idle)


def test_cancelling_ends_work_that_is_stuck(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(ray_cluster, "_WIND_DOWN_SECONDS", 0.5)

    def stuck():
        (tmp_path / str(os.getpid())).touch()
        time.sleep(3600)

    def cancel_once_stuck(_):
        if any(tmp_path.iterdir()):
            cancel.set()

    cancel = threading.Event()
    job = {"sub_posteriors": [{"kind": "python", "factory": stuck}]}
    assert not run(job, cluster, on_progress=cancel_once_stuck, cancel=cancel).summary.complete
    (marker,) = tmp_path.iterdir()
    until(lambda: int(marker.name) not in [process.pid for process in actors()])


def test_fuse_uses_the_callers_connection_and_leaves_it_as_it_was(cluster, monkeypatch):
    monkeypatch.setenv("MCFUSION_WORKERS", "1")
    before = set(actors())
    draws = mcfusion.fuse(JOBS["bm"]).draws
    np.testing.assert_array_equal(draws["x"], in_process("bm").draws["x"])
    assert cluster.ready()
    until(lambda: set(actors()) <= before)
