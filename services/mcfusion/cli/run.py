"""`mcfusion run`."""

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

from mcfusion.cli.options import Address, JobFile, Local, cluster_for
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
    from mcfusion.results.folder import protect_inputs, saved_names, scratch_folder
    from mcfusion_coordinator.run.journal import Journal
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local)
    protect_inputs(parsed, job.parent, out)
    with _cancel_on_signals() as cancel, scratch_folder(out) as scratch:
        journal = Journal(scratch)
        with place as cluster:
            # Only now, since meanwhile another core is importing what the workers need.
            from mcfusion.cli.display import say, show_summary
            from mcfusion.result import Result
            from mcfusion.terminal import progress_bar

            import_module("h5netcdf")
            with progress_bar() as on_progress:
                summary = cluster.run(parsed, Access(job.parent), journal, on_progress, cancel)
            if summary.stop_reason and not summary.draws:
                raise FusionError(summary.stop_reason.warning)
            Result(summary, journal.draws(), parsed, job.parent).save(out)
    show_summary(summary)
    say(f"Wrote {saved_names(summary, out)} to {out}")
    if not summary.complete:
        raise typer.Exit(1)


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
