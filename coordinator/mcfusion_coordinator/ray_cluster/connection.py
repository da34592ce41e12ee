"""This process's connection to Ray: the caller's own, a joined cluster or an embedded one.

Nothing here imports Ray at the top, because Ray reads some of its settings as it is imported.
"""

from __future__ import annotations

import logging
import secrets
import site
import socket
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

from mcfusion_coordinator.ray_cluster.fork_request import SOCKET_VARIABLE
from mcfusion_coordinator.ray_cluster.head import SYSTEM_CONFIG, minimal_head, start_fork_server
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


@contextmanager
def open_connection(address: str | None, kinds: Iterable[str]) -> Iterator[Connection]:
    with ExitStack() as cleanup:
        if identity := current_identity():
            _check_same(address)
            yield Connection(identity)
        elif address in (None, "local"):
            yield _embed(cleanup, kinds)
        else:
            yield _join(str(address), cleanup)


def _check_same(address: str | None) -> None:
    current = sys.modules["ray"].get_runtime_context().gcs_address
    if address not in (None, "auto", current):
        raise InvalidInput(
            f"this process is already connected to Ray at {current}; leave the address out, "
            "or call `ray.shutdown()` first",
            "address",
        )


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
        SOCKET_VARIABLE: f"{folder}/forks",
    }
    # NumPy's thread pools are the caller's business, so they are sized before the limits are set.
    import numpy  # noqa: F401

    with _settings(_ALWAYS | ONE_THREAD | _KEEP_FREED_MEMORY | settings):
        try:
            if fork_server := start_fork_server(home, kinds):
                cleanup.enter_context(fork_server)
                cleanup.callback(fork_server.kill)
            _forget_token()
            cleanup.callback(_forget_token)
            with minimal_head(fork_server):
                identity = _initialise(
                    cleanup,
                    address="local",
                    include_dashboard=False,
                    num_gpus=0,
                    object_store_memory=OBJECT_STORE_BYTES,
                    # Ray opens its own folder to all users, so it must lie within the private one.
                    _temp_dir=f"{folder}/r",
                    _system_config=dict(SYSTEM_CONFIG),
                )
        except Exception as error:
            raise FusionError(
                f"cannot start Ray ({shown(error, 200)}); run the job in-process instead"
            ) from error
    return Connection(identity, True, {"HOME": home})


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
