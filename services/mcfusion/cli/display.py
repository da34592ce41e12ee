"""What commands show: results on standard output, and progress and messages on standard error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

from rich import box
from rich import progress as bars
from rich.console import Console
from rich.table import Table
from rich.text import Text

from mcfusion.report.numbers import duration, percent, precision, rounded
from mcfusion_coordinator.progress import Progress
from mcfusion_core.results.document import PROMISES, Plan, RunDescription, Summary
from mcfusion_core.text import counted, listed, shown

_LONGEST_TEXT = 2000
_MOST_LISTED = 20
_UNWRAPPED = 10_000


def say(message: str, style: str = "") -> None:
    _console(stderr=True).print(_plain(message, style), soft_wrap=True)


@contextmanager
def progress_bar(enabled: bool = True) -> Iterator[Callable[[Progress], None]]:
    """Gives the function to report to. Unusual stages are told even where no bar can be shown."""
    console = _console(stderr=True)
    bar = bars.Progress(
        bars.TextColumn("{task.description}"),
        bars.BarColumn(bar_width=20),
        bars.TextColumn("{task.fields[figures]}"),
        console=console,
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
        disable=not (enabled and (console.is_terminal or console.is_jupyter)),
    )
    task = bar.add_task("Starting", total=None, figures="")
    told: str | None = None

    def report(progress: Progress) -> None:
        nonlocal told
        if enabled and progress.detail and progress.detail != told:
            console.print(_plain(progress.detail), soft_wrap=True)
        told = progress.detail
        bar.update(
            task,
            description=progress.stage.capitalize(),
            total=progress.target if progress.draws else None,
            completed=progress.draws,
            figures=_figures(progress),
        )

    if bar.disable:
        yield report
    else:
        with bar:
            yield report


def show_summary(summary: Summary) -> None:
    rows = []
    for name, one in summary.parameters.items():
        figures = [one.mean, one.sd, *map(one.quantiles.get, ("0.025", "0.5", "0.975"))]
        cells = [rounded(figure, precision(one)) for figure in figures]
        rows.append([name, *cells, rounded(one.mcse, digits=2), f"{one.ess:,.0f}"])
    show_table(["parameter", "mean", "sd", "2.5%", "50%", "97.5%", "mcse", "ess"], rows)
    state = "" if summary.complete else " (incomplete)"
    seconds = summary.seconds
    facts = [
        ("Draws", f"{summary.draws:,}{state}, with the seed {summary.seed}"),
        ("Time", f"{duration(seconds.sampling)}, after {duration(seconds.startup)} of start-up"),
    ]
    _show_account(summary, facts)


def show_outline(outline: Plan) -> None:
    bounds = {name: outline.bounds.get(name, (None, None)) for name in outline.names}
    ends = [[name, *("" if x is None else f"{x:g}" for x in pair)] for name, pair in bounds.items()]
    show_table(["parameter", "lower", "upper"], ends)
    parts = outline.sub_posteriors
    rows = [
        [
            part.name,
            part.kind,
            "" if part.rows is None else f"{part.rows:,}",
            "all" if set(part.parameters) == set(outline.names) else listed(part.parameters, 4),
        ]
        for part in parts[:_MOST_LISTED]
    ]
    if len(parts) > _MOST_LISTED:
        rows.append([f"and {len(parts) - _MOST_LISTED:,} more"])
    show_table(["sub-posterior", "kind", "rows", "parameters"], rows)
    total = sum(part.rows or 0 for part in parts)
    read = counted(len(parts), "sub-posterior") + (f", {counted(total, 'row')}" if total else "")
    time = f"about {duration(outline.predicted_seconds)} of sampling on one core"
    _show_account(outline, [("Read", read), ("Time", time)])


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is set to the left and the others to the right. No cell is cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(_plain(heading), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_plain, row))
    console = _console()
    console.print(table)
    console.print()


def _show_account(account: RunDescription, facts: Sequence[tuple[str, str]]) -> None:
    lines = [
        ("Guarantee", f"{account.guarantee}. {PROMISES[account.guarantee]}"),
        ("Method", f"{account.method}. {account.reason}"),
        *facts,
        *(("Assumes", assumption) for assumption in account.assumptions),
        *(("Note", note) for note in account.notes),
    ]
    console = _console()
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold")
    grid.add_column(overflow="fold")
    for label, text in lines:
        if console.is_terminal:
            grid.add_row(label, _plain(text))
        else:
            console.print(_plain(f"{label:<11}{text}"))
    if console.is_terminal:
        console.print(grid)
    for warning in account.warnings:
        say(f"Warning: {warning}", "yellow")


def _figures(progress: Progress) -> str:
    parts = [f"{progress.draws:,} of {progress.target:,}"] if progress.stage == "sampling" else []
    if progress.rate is not None:
        parts.append(f"{rounded(progress.rate)}/s")
    if progress.acceptance is not None:
        parts.append(f"{percent(progress.acceptance)} accepted")
    if progress.seconds_left is not None:
        parts.append(f"{timedelta(seconds=math.ceil(min(progress.seconds_left, 1e9)))} left")
    return ", ".join(parts)


def _plain(text: str, style: str = "") -> Text:
    """Users' text is neither markup nor control codes."""
    return Text(shown(text, _LONGEST_TEXT), style)


def _console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not (console.is_terminal or console.is_jupyter):
        console.width = _UNWRAPPED
    return console
