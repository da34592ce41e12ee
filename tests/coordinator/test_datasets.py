"""Data that are in Ray or in an object store, and calls from inside a Ray program."""

import gc
import pickle

import pandas as pd
import pyarrow as pa
import pytest
import ray
import statsmodels.formula.api as smf
from ray.util.placement_group import placement_group, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy

import mcfusion
from mcfusion_coordinator.ray_cluster.placement import Policy
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_workers.io.datasets import with_blocks
from support.cluster_jobs import assert_same, regression, run, survey
from support.harness import assert_moments
from support.manual import ROOT, follow
from support.parts import write
from support.sample_jobs import normals
from support.serving import until

ROWS = survey(3000)
THIRDS = [ROWS[k : k + 1000] for k in (0, 1000, 2000)]


def converted(data, **keys):
    job = regression(data, draws=200)
    job["sub_posteriors"][0] |= keys
    return with_blocks(parse_job(job))


@pytest.fixture(scope="module")
def from_a_frame():
    found = run(regression(ROWS, draws=200))
    # The coordinator divides a frame by itself, and must ask an owner to divide any other table.
    found.summary.diagnostics["rounds"] += 1
    return found


def test_object_references_reach_the_workers_and_not_the_driver(cluster, from_a_frame, monkeypatch):
    cluster.policy = Policy(2)
    refs = [ray.put(THIRDS[0]), ray.put(pa.table(THIRDS[1])), ray.put(THIRDS[2].to_dict("list"))]
    fetched, get = [], ray.get

    def noting(wanted, **options):
        fetched.extend(wanted if isinstance(wanted, list) else [wanted])
        return get(wanted, **options)

    monkeypatch.setattr(ray, "get", noting)
    job = converted(refs, shards=None)
    assert_same(run(job, cluster), from_a_frame)
    assert fetched and not set(fetched) & set(refs)
    assert len(pickle.dumps(job)) < 5000
    assert_same(run(job), from_a_frame)


def test_a_job_keeps_no_block_alive(cluster):
    ref = ray.put(ROWS)
    name = ref.hex()
    run(converted(ref), cluster)
    del ref

    def is_freed():
        gc.collect()
        counts = ray._private.worker.global_worker.core_worker.get_all_reference_counts()
        return name not in {key if isinstance(key, str) else key.hex() for key in counts}

    until(is_freed, "the block to be freed", 30)


def test_a_ray_dataset(cluster, from_a_frame):
    blocks = [THIRDS[0], ROWS[:0], *THIRDS[1:]]
    dataset = ray.data.from_pandas(blocks)
    assert_same(run(converted(dataset), cluster), from_a_frame)


def test_the_manuals_pipeline(cluster, tmp_path):
    assert follow("docs/pipelines.md", tmp_path).count("exact") == 2
    result = mcfusion.Result.load(tmp_path / "out" / "evening")
    flights = pd.read_parquet(ROOT / "examples" / "data" / "flights.parquet")
    fit = smf.logit("late ~ distance + I(hour > 1) + origin", flights.astype({"late": int})).fit()
    assert_moments(result.draws["distance"], fit.params["distance"], fit.bse["distance"])
    assert sum(part.rows for part in result.document.sub_posteriors) == len(flights)


def test_blocks_that_cannot_be_used_are_explained(cluster):
    ref = ray.put(ROWS)
    with pytest.raises(InvalidInput, match="count twice"):
        converted([ref, ref])
    with pytest.raises(InvalidInput, match="mixes datasets"):
        converted([ref, ROWS])
    with pytest.raises(InvalidInput, match="block 2: is not a table"):
        run(converted([ref, ray.put(3)]), cluster)
    with pytest.raises(FusionError, match="ZeroDivisionError"):
        run(converted(ray.remote(lambda: 1 / 0).remote()), cluster)


def test_each_worker_reads_its_own_part_of_a_bucket(cluster, s3, from_a_frame, tmp_path):
    """The server was started, and its address set, after the cluster."""
    cluster.policy = Policy(2)
    for number, rows in enumerate(THIRDS):
        write(tmp_path / f"part-{number}.parquet", rows)
    job = regression(s3.copy(tmp_path, "t"), shards=None, draws=200)
    assert_same(run(job, cluster), from_a_frame)


def test_calls_in_a_task_keep_to_its_placement_group_and_can_share_their_actors(cluster):
    def step(job):
        def members():
            mcfusion.fuse(job)
            return list(mcfusion.clusters.shared_connection._kept[1]._pool._idle)

        def group_of(_):
            return ray.get_runtime_context().get_placement_group_id()

        with mcfusion.keep_warm():
            first, second = members(), members()
            groups = ray.get([member.actor.__ray_call__.remote(group_of) for member in first])
        with pytest.raises(ray.exceptions.ActorDiedError):
            for _ in range(10_000):
                ray.get(first[0].actor.pid.remote())
        return first == second, groups

    group = placement_group([{"CPU": 1}])
    inside = PlacementGroupSchedulingStrategy(group)
    try:
        task = ray.remote(step).options(scheduling_strategy=inside, num_cpus=1)
        reused, groups = ray.get(task.remote(normals()))
    finally:
        remove_placement_group(group)
    # A coordinator, and one worker for the group's one CPU.
    assert reused and groups == [group.id.hex()] * 2
