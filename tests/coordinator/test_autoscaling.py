import json
import secrets
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from mcfusion_coordinator.ray_cluster.scaling import Pace
from support.namespaces import isolated
from support.serving import environment


def paced(draws_left):
    """On 2 CPUs, 10 s of loading and then 100 draws a second."""
    pace = Pace(draws_left + 1100, cpus=2, began=0)
    pace.note(100, now=10)
    pace.note(1000, now=20)
    return pace


def test_a_job_asks_for_the_cpus_that_would_end_it_in_a_minute():
    assert [paced(left).cpus_wanted(64, 20) for left in (5_000, 30_000, 10**7)] == [0, 10, 64]
    assert Pace(10**7, cpus=2).cpus_wanted(64, 20) == 0


def test_a_job_moves_only_if_that_repays_loading_again():
    assert [paced(10_000).gains_from(cpus, 20) for cpus in (2, 4)] == [False, True]
    assert not paced(3_000).gains_from(4, 20)


def test_a_long_job_gets_a_node_and_moves_to_it_and_the_node_goes_afterwards():
    script = Path(__file__).with_name("autoscaled_cluster.py")
    # Ray's sockets need a short path.
    with TemporaryDirectory(prefix="mcf-", dir="/tmp") as folder:
        done = subprocess.run(
            isolated(sys.executable, script, folder),
            env=environment(
                PYTHONPATH=script.parents[1],
                MCFUSION_IDLE_SECONDS=1,
                RAY_TMPDIR=folder,
                RAY_AUTH_MODE="token",
                RAY_AUTH_TOKEN=secrets.token_hex(32),
            ),
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)
    assert (seen["nodes before"], seen["stopped by"]) == (1, "cancelled")
    assert any("cluster has grown" in detail for detail in seen["details"])
    assert not any("lost" in detail for detail in seen["details"])
    assert (seen["warm on the head"], seen["demand"]) == (2, ["REMOVED"])
