"""Arguments that several commands take."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcfusion_core.errors import InvalidInput

if TYPE_CHECKING:
    from mcfusion_coordinator.cluster import Cluster
    from mcfusion_core.job.schema import Job

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job, as a JSON or YAML file.")]
ResultFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder of results.")]
Address = Annotated[
    str | None,
    typer.Option("--address", metavar="RAY_ADDRESS", help="Join this Ray cluster, as HOST:PORT."),
]
Local = Annotated[bool, typer.Option("--local", help="Run in this process, without Ray.")]


def cluster_for(job: Job, address: str | None, local: bool) -> AbstractContextManager[Cluster]:
    from mcfusion_coordinator.cluster import LocalCluster, connect
    from mcfusion_workers.kinds.loading import kinds_of

    if local and address is not None:
        raise InvalidInput("cannot be used with `--local`; keep one of them", "--address")
    return nullcontext(LocalCluster()) if local else connect(address, kinds_of(job))
