"""Imports what actors need once, and forks each of an embedded cluster's workers from that.

It starts before Ray does, so the two get ready side by side. It never connects to Ray itself, which
would start threads that no fork survives.
"""

from __future__ import annotations

import gc
import json
import os
import resource
import runpy
import signal
import socket
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import numpy as np

from mcfusion_coordinator.ray_cluster.fork_request import ray_worker_script
from mcfusion_workers.runtime import startup

_IMPORTED_BY_RAY_WORKERS = (
    "ray._private.workers.default_worker",
    "ray._private.arrow_serialization",
    "ray._common.usage.usage_lib",
    "pyarrow",
    "pydantic.v1",
    "starlette.datastructures",
)


class _NotCompiled(BaseException):
    """Compiling is left to the actors, since Ray would not wait that long for a worker."""


def _preload(kinds: list[str]) -> None:
    def refuse() -> None:
        raise _NotCompiled

    import_module("mcfusion_coordinator.ray_cluster.actor")
    for module in _IMPORTED_BY_RAY_WORKERS:
        with suppress(ImportError):
            import_module(module)
    with suppress(_NotCompiled):
        startup.prepare(kinds, refuse)


def _serve(listener: socket.socket) -> socket.socket:
    """Returns only in a forked process, with the connection that asked for it."""
    # So that the kernel reaps the workers.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        connection, _ = listener.accept()
        if not os.fork():
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            listener.close()
            return connection
        connection.close()


def _copy_limits(pid: int) -> None:
    """Ray lets its workers open more files, and has them killed first if memory runs out."""
    with suppress(OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, resource.prlimit(pid, resource.RLIMIT_NOFILE))
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(Path(f"/proc/{pid}/oom_score_adj").read_text())


def _become_worker(connection: socket.socket) -> None:
    # Ray ends a worker's whole process group with it.
    os.setpgid(0, 0)
    with connection, connection.makefile("rb") as request:
        arguments, environment, requester = json.load(request)
        _copy_limits(requester)
        connection.sendall(b"1")
    os.environ.update(environment)
    # Users' models must not find the same global generator in every worker.
    np.random.seed()  # noqa: NPY002
    sys.argv[1:] = arguments
    runpy.run_path(ray_worker_script(), run_name="__main__")


def main(listener: str, home: str, *kinds: str) -> None:
    # Numba may keep its cache in the user's home.
    os.environ["HOME"] = home
    _preload(list(kinds))
    # A collection would write to every object, and so copy the memory that the workers share.
    gc.freeze()
    gc.enable()
    _become_worker(_serve(socket.socket(fileno=int(listener))))
