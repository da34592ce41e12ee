"""One long job under Ray's autoscaler, whose fake provider starts nodes as local processes.

Run it only in namespaces of its own, which end all that it starts. It prints what it saw as JSON.
Ray's own `AutoscalingCluster` is not used, since that stops every Ray process that it can find.
"""

import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import ray
from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

from mcfusion_coordinator.cluster import connect
from support.cluster_jobs import run
from support.sample_jobs import endless
from support.serving import until

STORE_BYTES = 80 * 2**20
CONFIG = {
    "cluster_name": "fake",
    "max_workers": 1,
    # A new node is idle until the job's workers reach it, which on a busy machine takes seconds.
    "idle_timeout_minutes": 0.25,
    "provider": {
        # As `fake_multinode` it would need a file of defaults that Ray's wheel leaves out.
        "type": "external",
        "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
        "use_node_id_as_ip": True,
        "disable_node_updaters": True,
        "disable_launch_config_check": True,
        "launch_multiple": True,
        "head_node_id": FAKE_HEAD_NODE_ID,
    },
    "head_node_type": "ray.head.default",
    "available_node_types": {
        "ray.head.default": {"resources": {"CPU": 1}, "node_config": {}, "max_workers": 0},
        "worker": {
            "resources": {"CPU": 1, "object_store_memory": STORE_BYTES},
            "node_config": {},
            "min_workers": 0,
            "max_workers": 1,
        },
    },
    "file_mounts": {},
    "cluster_synced_files": [],
    "initialization_commands": [],
    "setup_commands": [],
    "head_setup_commands": [],
    "worker_setup_commands": [],
    "head_start_ray_commands": [],
    "worker_start_ray_commands": [],
}


def start_head(folder):
    (folder / "cluster.json").write_text(json.dumps(CONFIG))
    options = f"--head --num-cpus=1 --include-dashboard=false --object-store-memory={STORE_BYTES}"
    settings = {
        "AUTOSCALER_UPDATE_INTERVAL_S": "1",
        "RAY_FAKE_CLUSTER": "1",
        "RAY_enable_autoscaler_v2": "1",
        "RAY_CLOUD_INSTANCE_ID": FAKE_HEAD_NODE_ID,
        "RAY_OVERRIDE_NODE_ID_FOR_TESTING": FAKE_HEAD_NODE_ID,
    }
    command = [Path(sys.executable).with_name("ray"), "start", *options.split()]
    command.append(f"--autoscaling-config={folder / 'cluster.json'}")
    subprocess.run(command, env=os.environ | settings, check=True, stdout=sys.stderr)


def live_nodes():
    return sum(node["Alive"] for node in ray.nodes())


def main(folder):
    start_head(folder)
    seen, cancel = {"details": []}, threading.Event()

    def watch(progress):
        if progress.detail and progress.detail not in seen["details"]:
            seen["details"].append(progress.detail)
        nodes = {member.spec.node for member in list(cluster._pool._lent)}
        if len(nodes) == 2 and progress.draws > seen.setdefault("moved at", progress.draws):
            cancel.set()

    with connect("127.0.0.1:6379") as cluster:
        seen["nodes before"] = live_nodes()
        result = run(endless() | {"max_seconds": 300}, cluster, on_progress=watch, cancel=cancel)
        seen["stopped by"] = result.summary.stop_reason.code
        until(lambda: live_nodes() == 1, "the idle node to be stopped")
        seen["warm on the head"] = len(cluster._pool._idle)
        groups = ray.util.placement_group_table().values()
        seen["demand"] = sorted({group["state"] for group in groups})
    print(json.dumps(seen))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
