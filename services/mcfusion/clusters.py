"""The cluster on which a call or a command runs its job."""

from __future__ import annotations

import atexit
import threading
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

from mcfusion_coordinator.cluster import LocalCluster, connect
from mcfusion_coordinator.ray_cluster.connection import current_identity
from mcfusion_coordinator.run.driver import Cluster
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_workers.kinds.loading import LOADERS, kinds_of


def cluster_for(
    job: Job, address: str | None, local: bool, *, checking: bool = False, command: bool = False
) -> AbstractContextManager[Cluster]:
    """A check runs in this process unless it has an address. A command shares no connection."""
    dashes = "--" if command else ""
    if local and address is not None:
        raise InvalidInput(
            f"cannot be used with `{dashes}local`; keep one of them", f"{dashes}address"
        )
    if checking and address is None and not local:
        if any(entry.resources for entry in job.sub_posteriors):
            raise InvalidInput(
                "the job has pinned entries, whose files are on their own nodes; give their "
                "cluster",
                f"{dashes}address",
            )
        local = True
    # Sites do their own work, which would leave a cluster none.
    if local or (address is None and all(entry.site_names for entry in job.sub_posteriors)):
        return nullcontext(LocalCluster())
    return (connect if command else shared_connection.cluster)(address, kinds_of(job))


class _SharedConnection:
    """Keeps the embedded cluster between calls. On any other cluster, a call leaves no actors."""

    def __init__(self) -> None:
        self._embedded: Cluster | None = None
        self._kept: tuple[str | None, Cluster] | None = None
        """Inside `keep_warm`: its address and its cluster."""
        self._cleanup = ExitStack()
        self._lock = threading.RLock()

    @contextmanager
    def keeping(self, address: str | None) -> Iterator[None]:
        with self.cluster(address, LOADERS) as cluster:
            outer, self._kept = self._kept, (address, cluster)
            try:
                yield
            finally:
                self._kept = outer

    @contextmanager
    def cluster(self, address: str | None, kinds: Iterable[str]) -> Iterator[Cluster]:
        if (kept := self._kept) and address in (None, kept[0]):
            yield kept[1]
            return
        with ExitStack() as call:
            with self._lock:
                if self._embedded and (address is not None or not self._embedded.ready()):
                    self._shut_down()
                if address is not None:
                    # The connection is the whole process's, so such calls take turns.
                    call.enter_context(self._lock)
                if address is not None or (current_identity() and not self._embedded):
                    cluster: Cluster = call.enter_context(connect(address))
                else:
                    cluster = self._embedded or self._start(kinds)
            yield cluster

    def _start(self, kinds: Iterable[str]) -> Cluster:
        self._embedded = self._cleanup.enter_context(connect(kinds=kinds))
        # Registered after Ray's own hook, so that it runs first.
        atexit.register(self._shut_down)
        return self._embedded

    def _shut_down(self) -> None:
        self._embedded = None
        self._cleanup.close()


shared_connection = _SharedConnection()
