"""The commands for sites that dial in to a server: the site's own, and the operator's."""

from __future__ import annotations

import os
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from mcfusion.cli.commands import DEFAULT_URL, Url
from mcfusion.cli.site import PolicyFile, report
from mcfusion_core.text import quoted, shown

SiteName = Annotated[str, typer.Argument(metavar="NAME", help="As in the site's policy.")]


def connect(
    policy: PolicyFile,
    url: Annotated[str, typer.Argument(metavar="URL", help="The server, as https://HOST:PORT.")],
    ca: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Trust only this authority's certificate, as PEM."),
    ] = None,
    proxy: Annotated[
        str | None, typer.Option(metavar="URL", help="By default, that in HTTPS_PROXY.")
    ] = None,
    allow_http: Annotated[
        bool, typer.Option("--allow-http", help="Allow plain HTTP beyond loopback.")
    ] = False,
) -> None:
    """Answer a server's requests until stopped, with the token in MCFUSION_SITE_TOKEN.

    It only dials out. A new study is shown, and waits for `mcfusion site approve`.
    """
    # Being stopped is how it ends.
    with suppress(KeyboardInterrupt):
        from mcfusion.site.agent import Agent
        from mcfusion.site.link import TOKEN_VARIABLE, Link

        token = os.environ.get(TOKEN_VARIABLE, "")
        with closing(Link(url, token, ca, proxy, allow_http)) as link:
            Agent(policy, link, partial(typer.echo, err=True), report).run()


def enrol(name: SiteName, url: Url = DEFAULT_URL) -> None:
    """Let a site dial in to a server, and print its token, which is shown only once."""
    from mcfusion.client import Client

    with Client(url) as client:
        typer.echo(shown(client.enrol_site(name), 200))


def sites(url: Url = DEFAULT_URL) -> None:
    """List a server's sites, and when each last called."""
    from mcfusion.cli.display import show_table
    from mcfusion.client import Client

    rows = []
    with Client(url) as client:
        for site in client.sites():
            times = (site.enrolled_at, site.last_seen_at)
            rows.append(
                [site.name, *(f"{x.astimezone():%Y-%m-%d %H:%M}" if x else "" for x in times)]
            )
    show_table(["site", "enrolled", "last seen"], rows)


def revoke(name: SiteName, url: Url = DEFAULT_URL) -> None:
    """End a site's token. Its jobs wait until it is enrolled again."""
    from mcfusion.client import Client

    with Client(url) as client:
        client.revoke_site(name)
    typer.echo(f"The token of {quoted(name)} is revoked.", err=True)
