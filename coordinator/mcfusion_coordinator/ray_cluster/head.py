"""The processes of an embedded cluster: fewer than Ray starts by default, and one of our own."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from mcfusion_coordinator.ray_cluster import fork_request

SYSTEM_CONFIG = {
    "enable_metrics_collection": False,
    "task_events_report_interval_ms": 0,
    # So most batches travel in their replies, which costs far less than the object store.
    "max_direct_call_object_size": 4 * 2**20,
    # `ray.init` would wait for workers that nobody has asked for yet.
    "enable_worker_prestart": False,
    "prestart_worker_first_driver": False,
}

_FORK_SERVER = (
    "import gc, sys; gc.disable(); "
    "from mcfusion_coordinator.ray_cluster.fork_server import main; main(*sys.argv[1:])"
)


def start_fork_server(home: str, kinds: Iterable[str]) -> subprocess.Popen[bytes] | None:
    """None except on Linux: the system libraries of macOS do not survive a fork."""
    if sys.platform != "linux":
        return None
    with socket.socket(socket.AF_UNIX) as listener:
        # Requests wait here until the server is ready, and are refused if it has died.
        listener.bind(os.environ[fork_request.SOCKET_VARIABLE])
        listener.listen()
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _FORK_SERVER, str(listener.fileno()), home, *kinds],
            # Ray's threads take calls in turn, and glibc would give each its own cold heap.
            env={**os.environ, "MALLOC_ARENA_MAX": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
            start_new_session=True,
        )


@contextmanager
def minimal_head(fork_server: subprocess.Popen[bytes] | None) -> Iterator[None]:
    """Within it, `ray.init` starts no dashboard, autoscaler or log monitor.

    It has no settings for that, so it is given a subclass of its node. Ray's version is pinned.
    """
    node: Any = import_module("ray._private.node")
    ray_node = node.Node

    class Head(ray_node):  # type: ignore[misc, valid-type]
        def __init__(self, ray_params: Any, **options: Any) -> None:
            ray_params.update(no_monitor=True, include_log_monitor=False)
            if fork_server is not None:
                ray_params.update(worker_path=fork_request.__file__)
            super().__init__(ray_params, **options)

        def start_api_server(self, **_: object) -> None:
            """Even with no dashboard, Ray would start this to collect usage statistics."""

        def kill_all_processes(self, **options: Any) -> None:
            # A graceful stop takes a second, and there is nothing to save.
            super().kill_all_processes(**options | {"allow_graceful": False})
            if fork_server is not None:
                fork_server.kill()

    node.Node = Head
    try:
        yield
    finally:
        node.Node = ray_node
