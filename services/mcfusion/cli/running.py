"""`mcfusion run`, `check` and `compare`: the commands that take a job to a cluster."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from mcfusion.cli.options import Address, JobFile, Local
from mcfusion_core.errors import FusionError

# The first signal cancels the job. This many end the process at once, without saving.
_SIGNALS_TO_QUIT = 3


def run(
    job: JobFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    address: Address = None,
    local: Local = False,
) -> None:
    """Run a job, on an embedded Ray cluster unless told otherwise.

    It writes draws.csv, result.json, posterior.nc and report.html. After Ctrl-C, or when
    max_seconds have passed, it writes the draws so far, marked incomplete, and exits with 1.
    """
    from mcfusion.clusters import cluster_for
    from mcfusion.results.folder import protect_inputs, scratch_folder
    from mcfusion_coordinator.run.journal import Journal
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local, command=True)
    protect_inputs(parsed, job.parent, out)
    with _cancel_on_signals() as cancel, scratch_folder(out) as scratch:
        journal = Journal(scratch)
        with place as cluster:
            # Only now, since meanwhile another core is importing what the workers need.
            from mcfusion.cli.display import finish
            from mcfusion.result import Result
            from mcfusion.terminal import progress_bar

            import_module("h5netcdf")
            with progress_bar() as on_progress:
                summary = cluster.run(parsed, Access(job.parent), journal, on_progress, cancel)
            if summary.stop_reason and not summary.draws:
                raise FusionError(summary.stop_reason.warning)
            Result(summary, journal.draws(), parsed, job.parent).save(out)
    finish(summary, out)


def check(job: JobFile, address: Address = None, local: Local = False) -> None:
    """Show what a job reads and which method it would use, without sampling.

    It runs in this process unless it is given an address, which pinned entries need.
    """
    from mcfusion.cli.display import show_plan
    from mcfusion.clusters import cluster_for
    from mcfusion.terminal import progress_bar
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local, checking=True, command=True)
    with progress_bar() as on_progress, place as cluster:
        plan = cluster.check(parsed, Access(job.parent), on_progress=on_progress)
    show_plan(plan)


def compare(
    job: JobFile,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for the plot and the results.")
    ] = Path("comparison"),
    seconds: Annotated[
        float | None,
        typer.Option(help="Each method's time budget. By default 60, or max_seconds if less."),
    ] = None,
    address: Address = None,
    local: Local = False,
) -> None:
    """Run a job by every method that applies, and show each one's time and error."""
    from mcfusion.cli.display import say, show_comparison
    from mcfusion.clusters import cluster_for
    from mcfusion.comparison import METHODS, compare_methods, time_budget
    from mcfusion.results import folder
    from mcfusion.terminal import progress_bar
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local, command=True)
    for method in METHODS:
        folder.protect_inputs(parsed, job.parent, out / method)
    budget = time_budget(parsed, seconds, "--seconds")
    with progress_bar() as on_progress, place as cluster:
        found = compare_methods(parsed, cluster, Access(job.parent), budget, on_progress)
    show_comparison(found)
    found.save(out)
    say(f"Wrote comparison.png, comparison.json and a folder for each method to {out}")


@contextmanager
def _cancel_on_signals() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only ask the job to stop, so neither can land in the middle of a write."""
    cancel, received = threading.Event(), 0

    def on_signal(*_: object) -> None:
        nonlocal received
        received += 1
        if received == 1:
            cancel.set()
        elif received == _SIGNALS_TO_QUIT:
            os._exit(1)

    with ExitStack() as handlers:
        for number in (signal.SIGINT, signal.SIGTERM):
            handlers.callback(signal.signal, number, signal.signal(number, on_signal))
        yield cancel
