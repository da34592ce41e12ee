"""This process's connection to Ray: the caller's own, a joined cluster or an embedded one.

Nothing here imports Ray at the top, because Ray reads some of its settings as it is imported.
"""

from __future__ import annotations

import logging
import os
import secrets
import site
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any

from mcfusion_coordinator.ray_cluster import fork_request
from mcfusion_coordinator.ray_cluster.reaper import reaping
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import quoted, shown
from mcfusion_workers.io.stores.settings import overridden
from mcfusion_workers.runtime.startup import ONE_THREAD

OBJECT_STORE_BYTES = 512 * 2**20
"""For an embedded cluster. By default Ray would reserve 30% of the machine's memory."""
# A socket's path may have 103 bytes, and Ray adds about 65 to its folder's.
_LONGEST_TEMPORARY_ROOT = 20
_ALWAYS = {
    # On Linux too, this stops Ray from trading loopback for an address that others can reach.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Under `uv run`, Ray would upload the working directory.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    # Ray's handler would answer SIGTERM with a stack dump.
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": "1",
}
# By default glibc hands large arrays back to the kernel, and every batch pays to fault them in.
_KEEP_FREED_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**26)}
# Ray's constants, each with the variable that it comes from and its default.
_READ_AT_IMPORT = {
    "ENABLE_RAY_CLUSTER": ("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", sys.platform == "linux"),
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": ("RAY_ENABLE_UV_RUN_RUNTIME_ENV", True),
    "RAY_DISABLE_FAILURE_SIGNAL_HANDLER": ("RAY_DISABLE_FAILURE_SIGNAL_HANDLER", False),
}
_SYSTEM_CONFIG = {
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


@dataclass(frozen=True)
class Connection:
    identity: tuple[str, str]
    embedded: bool = False
    environment: Mapping[str, str] = field(default_factory=dict)
    """What actors must set in order to see the world as the user does."""

    @property
    def is_open(self) -> bool:
        """Ask before calling Ray, which would otherwise start a cluster with its own defaults."""
        return current_identity() == self.identity


def current_identity() -> tuple[str, str] | None:
    """The node and job of the Ray connection that this process has, if it has one."""
    ray = sys.modules.get("ray")
    if ray is None or not ray.is_initialized():
        return None
    context = ray.get_runtime_context()
    return context.get_node_id(), context.get_job_id()


def is_listening(address: str) -> bool:
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError):
        return False
    return True


def open_connection(address: str | None, kinds: Iterable[str], cleanup: ExitStack) -> Connection:
    """Whatever this starts ends with `cleanup`."""
    if (identity := current_identity()) is None:
        if address is None or address == "local":
            return _embed(cleanup, kinds)
        return _join(address, cleanup)
    current = sys.modules["ray"].get_runtime_context().gcs_address
    if address not in (None, "auto", current):
        raise InvalidInput(
            f"this process is already connected to Ray at {current}; leave the address out, "
            "or call `ray.shutdown()` first",
            "address",
        )
    return Connection(identity)


def _join(address: str, cleanup: ExitStack) -> Connection:
    host, _, port = address.rpartition(":")
    if address != "auto":
        if "/" in address or not (host and port.isdecimal() and int(port[:9]) < 2**16):
            raise InvalidInput(
                f"{quoted(address)} is not the address of a Ray head; give HOST:PORT or `auto`",
                "address",
            )
        # Ray itself would go on trying for minutes.
        if not is_listening(address):
            raise FusionError(f"no Ray head answers at {shown(address)}; start it or correct this")
    with _settings(_ALWAYS):
        try:
            return Connection(_initialise(cleanup, address=address))
        except Exception as error:
            raise FusionError(
                f"cannot join the Ray cluster at {shown(address)} ({shown(error, 160)}); run this "
                "on one of its nodes, with its token in RAY_AUTH_TOKEN"
            ) from error


def _embed(cleanup: ExitStack, kinds: Iterable[str]) -> Connection:
    """A cluster of this machine alone, which listens on loopback and contacts no other host."""
    root = tempfile.gettempdir()
    folder = tempfile.mkdtemp(
        prefix="mcf-", dir=root if len(root) <= _LONGEST_TEMPORARY_ROOT else "/tmp"
    )
    cleanup.enter_context(reaping(folder))
    # A head that finds no such file in its home asks the cloud metadata addresses where it is.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    home = str(Path.home())
    settings = {
        "HOME": folder,
        # Ray's agents would write their titles over HOME, by which the reaper knows them.
        "SPT_NOENV": "1",
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
        fork_request.SOCKET_VARIABLE: f"{folder}/forks",
    }
    # NumPy's thread pools are the caller's business, so they are sized before the limits are set.
    import numpy  # noqa: F401

    with _settings(_ALWAYS | ONE_THREAD | _KEEP_FREED_MEMORY | settings):
        try:
            if fork_server := _start_fork_server(home, kinds):
                cleanup.enter_context(fork_server)
                cleanup.callback(fork_server.kill)
            _forget_token()
            cleanup.callback(_forget_token)
            with _minimal_head(fork_server):
                identity = _initialise(
                    cleanup,
                    address="local",
                    include_dashboard=False,
                    num_gpus=0,
                    object_store_memory=OBJECT_STORE_BYTES,
                    # Ray opens its own folder to all users, so it must lie within the private one.
                    _temp_dir=f"{folder}/r",
                    _system_config=dict(_SYSTEM_CONFIG),
                )
        except Exception as error:
            raise FusionError(
                f"cannot start Ray ({shown(error, 200)}); run the job in-process instead"
            ) from error
    return Connection(identity, True, {"HOME": home})


def _start_fork_server(home: str, kinds: Iterable[str]) -> subprocess.Popen[bytes] | None:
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
def _minimal_head(fork_server: subprocess.Popen[bytes] | None) -> Iterator[None]:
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


def _initialise(cleanup: ExitStack, **options: Any) -> tuple[str, str]:
    """`ray.init`, in a thread that lasts as long as the connection.

    Linux ends Ray's processes when the thread that started them ends. Away from the main thread,
    Ray also cannot be interrupted half way, and leaves the SIGTERM handler alone.
    """
    import ray

    started: Future[tuple[str, str] | None] = Future()
    closed = threading.Event()

    def keep() -> None:
        try:
            ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **options)
            started.set_result(current_identity())
        except BaseException as error:
            started.set_exception(error)
        closed.wait()

    def close() -> None:
        wait([started])
        # The caller may have shut this connection down and made another, which is theirs.
        if started.exception() or current_identity() == started.result():
            ray.shutdown()
        closed.set()

    threading.Thread(target=keep, name="ray-keeper", daemon=True).start()
    cleanup.callback(close)
    try:
        identity = started.result()
    finally:
        # Even after Ctrl-C: the settings must hold until the last process has started.
        while not started.done():
            with suppress(KeyboardInterrupt):
                wait([started])
    assert identity is not None
    return identity


def _forget_token() -> None:
    """Ray remembers the first token that it reads, and an embedded cluster has its own."""
    if current_identity() is None:
        import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def _settings(variables: Mapping[str, str]) -> Iterator[None]:
    """These environment variables for a while, whether or not Ray was imported before."""
    try:
        with overridden(variables):
            _reread_settings()
            yield
    finally:
        _reread_settings()


def _reread_settings() -> None:
    if (constants := sys.modules.get("ray._private.ray_constants")) is None:
        return
    for constant, (variable, default) in _READ_AT_IMPORT.items():
        setattr(constants, constant, constants.env_bool(variable, default))
