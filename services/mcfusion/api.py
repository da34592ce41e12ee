"""`mcfusion.fuse`, `check`, `describe`, `compare` and `keep_warm`."""

from __future__ import annotations

from contextlib import AbstractContextManager, closing
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from mcfusion.clusters import cluster_for, shared_connection
from mcfusion.comparison import Comparison, compare_methods, time_budget
from mcfusion.result import Result
from mcfusion.terminal import progress_bar
from mcfusion.tracebacks import short_traceback, warn_caller
from mcfusion_coordinator.run.journal import TemporaryJournal
from mcfusion_core.errors import FusionError
from mcfusion_core.job.parsing import JobSource, load_job
from mcfusion_core.results.document import Plan
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.datasets import with_blocks

if TYPE_CHECKING:
    import pandas as pd


@short_traceback
def fuse(
    job: JobSource,
    *,
    address: str | None = None,
    local: bool = False,
    progress: bool = True,
    exchange: str | PathLike[str] | None = None,
) -> Result:
    """Draw from the product of a job's sub-posteriors.

    Args:
        job: A mapping, a `Job`, or the path of a job file. Relative paths in it start at the job
            file's folder, or else at the working directory. Data frames, arrays, Ray Datasets,
            object references and Arrow datasets may stand in for files.
        address: A Ray cluster to join for this call. Without one, a Ray connection that the
            caller already has is used and left open. Failing that, an embedded cluster starts
            and serves later calls too, until the program ends or calls `ray.shutdown()`.
        local: Run in this process, without Ray. The draws are the same.
        progress: Show a progress bar, if standard error is a terminal or a notebook.
        exchange: For a job with `sites`, the folder of their requests and replies.

    Raises:
        WaitingForSites: Its `sites` have requests to answer. The same call then carries on.
        InvalidInput: The job or its data are at fault.
        FusionError: Any other failure, such as running out of time before the first draw.

    The result's warnings are also issued as `UserWarning`s, among them that it is incomplete.
    """
    parsed, base = load_job(job)
    place = cluster_for(parsed, address, local)
    with (
        closing(TemporaryJournal()) as journal,
        progress_bar(enabled=progress) as on_progress,
        place as cluster,
    ):
        access = Access(base, exchange=None if exchange is None else Path(exchange))
        summary = cluster.run(with_blocks(parsed), access, journal, on_progress)
        if summary.stop_reason and not summary.draws:
            raise FusionError(summary.stop_reason.warning)
        result = Result(summary, journal.draws(), parsed, base)
    warn_caller(summary.warnings)
    return result


@short_traceback
def check(
    job: JobSource, *, address: str | None = None, local: bool = False, progress: bool = True
) -> Plan:
    """Read a job's data and choose its method, without sampling.

    Args:
        job: As for `fuse`.
        address: A Ray cluster to check on, which pinned entries need. Without one, the check runs
            in this process.
        local: Check even pinned entries in this process, against this machine's files.
        progress: As for `fuse`.

    Returns:
        The plan: its `method`, `reason`, `guarantee`, parameter `names`, `sub_posteriors`,
        `predicted_seconds`, `notes` and `warnings`. The warnings are also issued.

    Raises:
        InvalidInput: The job or its data are at fault.
        FusionError: Any other failure.
    """
    parsed, base = load_job(job)
    place = cluster_for(parsed, address, local, checking=True)
    with progress_bar(enabled=progress) as on_progress, place as cluster:
        plan = cluster.check(with_blocks(parsed), Access(base), on_progress=on_progress)
    warn_caller(plan.warnings)
    return plan


@short_traceback
def describe(
    job: JobSource,
    *,
    address: str | None = None,
    local: bool = False,
    exchange: str | PathLike[str] | None = None,
) -> pd.DataFrame:
    """Table 1 of a regression's rows, for each site and pooled, without fitting it.

    Args:
        job: As for `fuse`. Any groups are those of its `analyses.describe.by`.
        address: As for `check`.
        local: As for `check`.
        exchange: As for `fuse`.

    Raises:
        WaitingForSites: Its `sites` have requests to answer. The same call then carries on.
        InvalidInput: The job or its data are at fault.
    """
    import pandas as pd

    parsed, base = load_job(job)
    with cluster_for(parsed, address, local, checking=True) as cluster:
        access = Access(base, exchange=None if exchange is None else Path(exchange))
        found = cluster.describe(with_blocks(parsed), access)
    warn_caller(found.warnings)
    return pd.DataFrame(found.table)


@short_traceback
def compare(
    job: JobSource,
    *,
    seconds: float | None = None,
    address: str | None = None,
    local: bool = False,
    progress: bool = True,
) -> Comparison:
    """Run a job by every method that applies, and measure each against the best-guaranteed one.

    Args:
        job: As for `fuse`. Its `method` is ignored, and it must ask for 100 draws or more.
        seconds: Each method's time budget. By default 60, or the job's `max_seconds` if less.
        address: As for `fuse`.
        local: As for `fuse`.
        progress: As for `fuse`.

    Returns:
        Each method's result, time and error. Their warnings are also issued.

    Raises:
        InvalidInput: The job or its data are at fault.
        FusionError: No method gave an answer.
    """
    parsed, base = load_job(job)
    place = cluster_for(parsed, address, local)
    budget = time_budget(parsed, seconds, "seconds")
    with progress_bar(enabled=progress) as on_progress, place as cluster:
        found = compare_methods(with_blocks(parsed), cluster, Access(base), budget, on_progress)
    for method, result in found.results.items():
        warn_caller(f"{method}: {warning}" for warning in result.warnings)
    return found


def keep_warm(address: str | None = None) -> AbstractContextManager[None]:
    """Let the calls in a `with` block share their actors, so that only the first waits for them.

    Without it, a call on your own Ray connection or at an address leaves no actor behind.

    Args:
        address: A Ray cluster to join until the block ends. By default, as for `fuse`.
    """
    return shared_connection.keeping(address)
