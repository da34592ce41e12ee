"""What an embedded cluster runs in place of Ray's worker script: it asks the fork server for one.

It imports only the standard library, and ends as soon as the worker exists.
"""

from __future__ import annotations

import json
import os
import socket
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

SOCKET_VARIABLE = "MCFUSION_FORK_SERVER"


def ray_worker_script() -> str:
    ray = find_spec("ray")
    assert ray is not None and ray.origin is not None
    return str(Path(ray.origin).parent / "_private" / "workers" / "default_worker.py")


def _has_runtime_env(arguments: list[str]) -> bool:
    """If so, the worker may be meant to import other libraries, or under other settings."""
    options = dict(argument.partition("=")[::2] for argument in arguments)
    return options.get("--runtime-env-hash", "0") != "0"


def _forked(arguments: list[str]) -> bool:
    with suppress(OSError), socket.socket(socket.AF_UNIX) as server:
        server.connect(os.environ[SOCKET_VARIABLE])
        request = [arguments, dict(os.environ), os.getpid()]
        server.sendall(json.dumps(request).encode())
        server.shutdown(socket.SHUT_WR)
        return bool(server.recv(1))
    return False


if __name__ == "__main__" and (_has_runtime_env(sys.argv[1:]) or not _forked(sys.argv[1:])):
    os.execv(sys.executable, [sys.executable, ray_worker_script(), *sys.argv[1:]])
