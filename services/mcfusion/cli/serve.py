"""`mcfusion serve`."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from mcfusion.cli.options import Address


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
