"""Arguments that several commands take."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job, as a JSON or YAML file.")]
ResultFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")]
Address = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY_ADDRESS", help="Join this Ray cluster, as HOST:PORT."),
]
Local = Annotated[bool, typer.Option("--local", help="Run in this process, without Ray.")]
