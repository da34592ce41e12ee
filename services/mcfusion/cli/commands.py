"""The commands. Each imports what it needs when it is called, to keep `--help` quick."""

from __future__ import annotations

import csv
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import listed, quoted, shown

if TYPE_CHECKING:
    from mcfusion.client import Client
    from mcfusion.result import Result
    from mcfusion.schemas import JobState

# The first signal cancels the job. This many end the process at once, without saving.
_SIGNALS_TO_QUIT = 3
DEFAULT_URL = "http://127.0.0.1:8000"

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job, as a JSON or YAML file.")]
ResultFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")]
Address = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY_ADDRESS", help="Join this Ray cluster, as HOST:PORT."),
]
Local = Annotated[bool, typer.Option("--local", help="Run in this process, without Ray.")]
ExchangeFolder = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder of the sites' messages."),
]
Url = Annotated[
    str,
    typer.Option(envvar="MCFUSION_URL", help="The server. Its token is read from MCFUSION_TOKEN."),
]


def run(
    job: JobFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")],
    address: Address = None,
    local: Local = False,
    exchange: ExchangeFolder = None,
) -> None:
    """Run a job, on an embedded Ray cluster unless told otherwise.

    It writes draws.csv, result.json, posterior.nc and report.html. After Ctrl-C, or when
    max_seconds have passed, it writes the draws so far, marked incomplete, and exits with 1.
    While sites have yet to reply it exits with 3, and the same command carries on later.
    """
    from mcfusion.clusters import cluster_for
    from mcfusion.results.folder import protect_inputs, writable_folder
    from mcfusion_coordinator.run.journal import TemporaryJournal
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local, command=True)
    protect_inputs(parsed, job.parent, out)
    with (
        _cancel_on_signals() as cancel,
        writable_folder(out),
        closing(TemporaryJournal(out)) as journal,
        place as cluster,
    ):
        # Only now, since meanwhile another core is importing what the workers need.
        from mcfusion.cli.display import finish
        from mcfusion.result import Result
        from mcfusion.terminal import progress_bar

        import_module("h5netcdf")
        with progress_bar() as on_progress:
            access = Access(job.parent, exchange=exchange)
            summary = cluster.run(parsed, access, journal, on_progress, cancel)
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


def describe(
    job: JobFile, address: Address = None, local: Local = False, exchange: ExchangeFolder = None
) -> None:
    """Print Table 1 of a regression's rows as CSV, for each site and pooled, without fitting it.

    While sites have yet to reply it exits with 3, and the same command carries on later.
    """
    from mcfusion.cli.display import say, warn
    from mcfusion.clusters import cluster_for
    from mcfusion.results.exports import records_csv
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    with cluster_for(parsed, address, local, checking=True, command=True) as cluster:
        found = cluster.describe(parsed, Access(job.parent, exchange=exchange))
    typer.echo(records_csv(found.table), nl=False)
    for note in found.notes:
        say(f"Note: {note}")
    warn(found.warnings)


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


def report(folder: ResultFolder) -> None:
    """Write report.html again, from a folder's result.json and draws.csv."""
    from mcfusion.cli.display import say, show_summary
    from mcfusion.report import render
    from mcfusion.results.folder import REPORT, read, staging

    summary, draws, job = read(folder)
    with staging(folder) as create:
        create(REPORT).write(render(summary, draws, job).encode())
    show_summary(summary)
    say(f"Wrote {folder / REPORT}")


def predict(
    folder: ResultFolder,
    data: Annotated[str, typer.Argument(metavar="NEW", help="A table of new rows.")],
    outcome: Annotated[
        bool, typer.Option("--outcome", help="Predict a new outcome, not the expected one.")
    ] = False,
    entry: Annotated[
        int | None, typer.Option(help="Whose model to use, counting from 0, if they differ.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The table's decimal mark, if ambiguous.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="ROW", help="Of relative hazards: zero or means.")
    ] = None,
    draws: Annotated[
        bool, typer.Option("--draws", help="Print a line for each draw, a column for each new row.")
    ] = False,
) -> None:
    """Predict new rows from a saved regression, as CSV on standard output.

    Each new row gets the mean, sd and quantiles of its expected outcome.
    """
    from mcfusion.cli.display import say, warn
    from mcfusion.prediction.new_rows import source_of
    from mcfusion.prediction.predictor import Predictor, as_cells
    from mcfusion.results.exports import as_text
    from mcfusion.results.folder import read

    summary, values, _ = read(folder)
    predictor, source = Predictor(summary, [values], entry), source_of(data, decimal, sheet)
    found = predictor.predict(source, outcome, reference=reference, draws=draws)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, found.columns))
    for block in found.blocks:
        writer.writerows(as_cells(block))
    for note in found.notes:
        say(f"Note: {note}")
    warn(found.warnings)


def influence(
    folder: ResultFolder,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default, the one that moves most.")
    ] = None,
) -> None:
    """Show the answer without each sub-posterior in turn, the most influential first."""
    from mcfusion.cli.display import show_influence
    from mcfusion.results.folder import read_document

    show_influence(read_document(folder), parameter)


def rank(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Folders of results.")],
) -> None:
    """Rank models of the same rows by leave-one-out, as CSV on standard output, the best first."""
    from mcfusion import ranking
    from mcfusion.cli.display import warn
    from mcfusion.results.exports import as_text

    table = ranking.rank(*folders)
    table["result"] = table["result"].map(as_text)
    table.to_csv(sys.stdout, index=False, lineterminator="\n")
    warn(table.attrs["warnings"])


class Status(StrEnum):
    queued = "queued"
    running = "running"
    succeeded = "succeeded"
    failed = "failed"
    cancelled = "cancelled"


def submit(
    job: JobFile,
    url: Url = DEFAULT_URL,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Download the results to this folder.")
    ] = None,
    upload: Annotated[
        bool, typer.Option(help="Without uploading, paths start at the server's data root.")
    ] = True,
    detach: Annotated[bool, typer.Option("--detach", help="Only queue the job.")] = False,
) -> None:
    """Run a job on a server: upload its files, print its id, follow it and show the result.

    After Ctrl-C, or when max_seconds have passed, it keeps the draws so far and exits with 1.
    """
    from mcfusion.cli.display import finish
    from mcfusion.client import Client
    from mcfusion.result import Result
    from mcfusion.results.folder import protect_inputs, writable_folder
    from mcfusion_core.job.parsing import read_job

    parsed = read_job(job)
    if out is not None:
        if detach:
            raise InvalidInput("cannot be used with `--detach`; keep one of them", "--out")
        protect_inputs(parsed, job.parent, out)
    with Client(url) as client, writable_folder(out) if out else nullcontext():
        job_id = client.submit(job, upload=upload)
        typer.echo(shown(job_id))
        if detach:
            return
        result = _follow(client, job_id)
        if out is not None:
            Result(result.document, result.values, parsed, job.parent if upload else None).save(out)
    finish(result.document, out)


def _follow(client: Client, job_id: str) -> Result:
    from mcfusion.terminal import progress_bar

    try:
        with progress_bar() as on_progress:
            client.wait(job_id, on_progress=on_progress)
    except KeyboardInterrupt:
        client.cancel(job_id)
    return client.result(job_id)


def jobs(
    url: Url = DEFAULT_URL,
    status: Annotated[Status | None, typer.Option(help="Only the jobs with this status.")] = None,
    limit: Annotated[int, typer.Option(min=1, help="At most so many.")] = 50,
) -> None:
    """List a server's jobs, newest first."""
    from mcfusion.cli.display import show_table
    from mcfusion.client import Client

    with Client(url) as client:
        states = client.jobs(status.value if status else None, limit)
    show_table(["id", "status", "submitted", "draws", "error", "name"], map(_row, states))


def _row(state: JobState) -> list[str]:
    progress = state.progress
    return [
        state.id,
        _standing(state),
        f"{state.created_at.astimezone():%Y-%m-%d %H:%M}",
        f"{progress.draws:,} of {progress.target:,}" if progress else "",
        state.error.code if state.error else "",
        shown(state.name or "", 40),
    ]


def _standing(state: JobState) -> str:
    if waiting := state.waiting_for:
        refusals = (f"; {quoted(x.site)} refused by {quoted(x.rule)}" for x in waiting.refused)
        return f"waiting for {listed(waiting.sites, 4)}{''.join(refusals)}"
    return f"queued, place {state.queue_position}" if state.queue_position else state.status


def cancel(
    job_id: Annotated[str, typer.Argument(metavar="ID", help="As `mcfusion jobs` shows it.")],
    url: Url = DEFAULT_URL,
) -> None:
    """Stop a job on a server, and keep its draws so far."""
    from mcfusion.cli.display import say
    from mcfusion.client import Client

    with Client(url) as client:
        client.cancel(job_id)
        state = client.wait(job_id)
    ended = "is" if state.status == "cancelled" else "had already"
    say(f"Job {job_id} {ended} {state.status}.")


def serve(
    host: Annotated[
        str | None, typer.Option(help="127.0.0.1 by default. Beyond loopback, set MCFUSION_TOKEN.")
    ] = None,
    port: Annotated[int | None, typer.Option(help="8000 by default. 0 takes a free one.")] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Keep jobs and draws here; mcfusion-state by default."),
    ] = None,
    data_root: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="All that jobs may read; data in the state by default."),
    ] = None,
    address: Address = None,
    tls_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Speak HTTPS, with this PEM certificate.")
    ] = None,
    tls_key: Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key.")] = None,
) -> None:
    """Serve the REST API and the web page, on an embedded Ray cluster unless told otherwise.

    Each option is also a variable, such as MCFUSION_DATA_ROOT. docs/service.md lists the others.
    """
    from mcfusion.service.settings import read_settings

    settings = read_settings(
        host=host,
        port=port,
        state=state,
        data_root=data_root,
        address=address,
        tls_cert=tls_cert,
        tls_key=tls_key,
    )
    # Being stopped while still starting is no failure either.
    with suppress(KeyboardInterrupt):
        from mcfusion.service import server

        server.serve(settings)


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
