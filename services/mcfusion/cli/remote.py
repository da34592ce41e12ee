"""`mcfusion serve`, and the commands that talk to a server: `submit`, `jobs` and `cancel`."""

from __future__ import annotations

from contextlib import nullcontext, suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcfusion.cli.options import Address, JobFile
from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import shown

if TYPE_CHECKING:
    from mcfusion.client import Client
    from mcfusion.result import Result
    from mcfusion.schemas import JobState

DEFAULT_URL = "http://127.0.0.1:8000"
Url = Annotated[
    str,
    typer.Option(envvar="MCFUSION_URL", help="The server. Its token is read from MCFUSION_TOKEN."),
]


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
    from mcfusion.results.folder import protect_inputs, scratch_folder
    from mcfusion_core.job.parsing import read_job

    parsed = read_job(job)
    if out is not None:
        if detach:
            raise InvalidInput("cannot be used with `--detach`; keep one of them", "--out")
        protect_inputs(parsed, job.parent, out)
    with Client(url) as client, scratch_folder(out) if out else nullcontext():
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
        f"queued, place {state.queue_position}" if state.queue_position else state.status,
        f"{state.created_at.astimezone():%Y-%m-%d %H:%M}",
        f"{progress.draws:,} of {progress.target:,}" if progress else "",
        state.error.code if state.error else "",
        shown(state.name or "", 40),
    ]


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
) -> None:
    """Serve the REST API and the web page, on an embedded Ray cluster unless told otherwise.

    Each option is also a variable, such as MCFUSION_DATA_ROOT. docs/service.md lists the others.
    """
    from mcfusion.service.settings import read_settings

    settings = read_settings(
        host=host, port=port, state=state, data_root=data_root, address=address
    )
    # Being stopped while still starting is no failure either.
    with suppress(KeyboardInterrupt):
        from mcfusion.service import server

        server.serve(settings)
