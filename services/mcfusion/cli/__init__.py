"""The `mcfusion` program: its list of commands, and how it ends."""

from __future__ import annotations

import atexit
import codecs
import gc
import io
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

import mcfusion
from mcfusion.cli import commands, site, site_service
from mcfusion.tracebacks import debugging
from mcfusion_core.errors import FusionError, InvalidInput, WaitingForSites
from mcfusion_core.text import shown

_IN_ASCII = str.maketrans({"−": "-", "–": "-", "≤": "<=", "≥": ">=", "±": "+/-", "…": "..."})


class _Commands(TyperGroup):
    """Ends any failure with one sentence, and the status 2 for invalid input or 1 for the rest."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except WaitingForSites as waiting:
            typer.echo(
                f"Not finished: {shown(waiting, 200_000)}. Have each answer the request in its "
                "folder, and then run this again.",
                err=True,
            )
            raise typer.Exit(site.WAITING) from None
        except FusionError as error:
            _fail(str(error), 2 if isinstance(error, InvalidInput) else 1)
        except KeyboardInterrupt:
            _fail("interrupted", 1)
        except Exception as error:
            from_typer = type(error).__module__.partition(".")[0] in ("typer", "click")
            if from_typer or isinstance(error, BrokenPipeError) or debugging():
                raise
            _fail(
                f"unexpected {type(error).__name__} ({shown(error, 300)}); "
                "set MCFUSION_DEBUG=1 to see where",
                1,
            )


def _fail(message: str, status: int) -> NoReturn:
    typer.echo(f"Error: {shown(message, 20_000)}", err=True)
    raise typer.Exit(status)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"mcfusion {mcfusion.__version__}")
        raise typer.Exit


app = typer.Typer(
    cls=_Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Exact draws from a product of sub-posteriors."""


app.command()(commands.run)
app.command()(commands.check)
app.command()(commands.describe)
app.command()(commands.compare)
app.command()(commands.report)
app.command()(commands.predict)
app.command()(commands.influence)
app.command()(commands.rank)
app.command()(commands.serve)
app.command()(commands.submit)
app.command()(commands.jobs)
app.command()(commands.cancel)
app.command()(site_service.enrol)
app.command()(site_service.sites)
app.command()(site_service.revoke)
site.app.command()(site_service.connect)
app.add_typer(site.app, name="site")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """What a stream's encoding lacks. A `?` would hide a sign, or make two labels look alike."""
    assert isinstance(error, UnicodeEncodeError)
    text = error.object[error.start : error.end].translate(_IN_ASCII)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def main() -> None:
    codecs.register_error("spell_out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="spell_out")
    # SIGTERM unwinds as Ctrl-C does, so that whatever was started is shut down.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Python's last search for garbage would take a tenth of a small run.
    atexit.register(gc.freeze)
    app(prog_name="mcfusion")
