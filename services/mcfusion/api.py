"""`mcfusion.fuse`."""

from __future__ import annotations

import atexit
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from mcfusion.cli.display import progress_bar
from mcfusion.result import Result
from mcfusion_coordinator.cluster import Cluster, LocalCluster, connect
from mcfusion_coordinator.connection import current_identity
from mcfusion_coordinator.journal import Journal
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import parse_job, read_job
from mcfusion_core.job.schema import Job
from mcfusion_workers.io.access import Access


def fuse(
    job: Job | Mapping[str, Any] | str | PathLike[str],
    *,
    address: str | None = None,
    local: bool = False,
    progress: bool = True,
) -> Result:
    """Draw from the product of a job's sub-posteriors.

    Args:
        job: A mapping, a `Job`, or the path of a job file. Relative paths in it start at the job
            file's folder, or else at the working directory. Data frames and arrays may stand in
            for files.
        address: A Ray cluster to join for this call. Without one, a Ray connection that the
            caller already has is used and left open. Failing that, an embedded cluster starts
            and serves later calls too, until the program ends or calls `ray.shutdown()`.
        local: Run in this process, without Ray. The draws are the same.
        progress: Show a progress bar, if standard error is a terminal or a notebook.

    Raises:
        InvalidInput: The job or its data are at fault.
        FusionError: Any other failure, such as running out of time before the first draw.

    The result's warnings are also issued as `UserWarning`s, among them that it is incomplete.
    """
    if local and address is not None:
        raise InvalidInput("cannot be used with `local`; keep one of them", "address")
    if isinstance(job, str | PathLike):
        parsed, base = read_job(Path(job)), Path(job).parent
    else:
        parsed, base = parse_job(job), Path()
    with (
        TemporaryDirectory(prefix="mcfusion-") as folder,
        progress_bar(enabled=progress) as on_progress,
        nullcontext(LocalCluster()) if local else _ray.cluster(address) as cluster,
    ):
        journal = Journal(folder)
        summary = cluster.run(parsed, Access(base), journal, on_progress)
        if not summary.draws:
            raise FusionError(summary.warnings[-1])
        result = Result(summary, journal.draws(), parsed, base)
    for warning in summary.warnings:
        warnings.warn(warning, stacklevel=2)
    return result


class _Ray:
    """Keeps the embedded cluster between calls. On anyone else's, a call leaves nothing behind."""

    def __init__(self) -> None:
        self._embedded: Cluster | None = None
        self._cleanup = ExitStack()
        self._lock = threading.RLock()

    @contextmanager
    def cluster(self, address: str | None) -> Iterator[Cluster]:
        with ExitStack() as call:
            with self._lock:
                if self._embedded and (address is not None or not self._embedded.ready()):
                    self._shut_down()
                if address is not None:
                    # The connection is the whole process's, so such calls take turns.
                    call.enter_context(self._lock)
                if address is not None or (current_identity() and not self._embedded):
                    cluster = call.enter_context(connect(address))
                else:
                    cluster = self._embedded or self._start()
            yield cluster

    def _start(self) -> Cluster:
        self._embedded = self._cleanup.enter_context(connect())
        # Registered after Ray's own hook, so that it runs first.
        atexit.register(self._shut_down)
        return self._embedded

    def _shut_down(self) -> None:
        self._embedded = None
        self._cleanup.close()


_ray = _Ray()
