"""The progress bar, and safe text, for a terminal or a notebook."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console
from rich.text import Text

from mcfusion.report.numbers import percent, rounded
from mcfusion_coordinator.run.progress import Progress
from mcfusion_core.text import shown

# Characters of one message or cell. Longer text is cut short.
_LONGEST_TEXT = 2000
# The width of a pipe or a file, so that no line is wrapped.
_UNWRAPPED = 10_000


@contextmanager
def progress_bar(enabled: bool = True) -> Iterator[Callable[[Progress], None]]:
    """Yields an `on_progress` callback. A stage's `detail` is printed even without a terminal."""
    console = open_console(stderr=True)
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
            console.print(plain(progress.detail), soft_wrap=True)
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


def _figures(progress: Progress) -> str:
    parts = [f"{progress.draws:,} of {progress.target:,}"] if progress.stage == "sampling" else []
    if progress.rate is not None:
        parts.append(f"{rounded(progress.rate)}/s")
    if progress.acceptance is not None:
        parts.append(f"{percent(progress.acceptance)} accepted")
    if progress.seconds_left is not None:
        parts.append(f"{timedelta(seconds=math.ceil(min(progress.seconds_left, 1e9)))} left")
    return ", ".join(parts)


def plain(text: str, style: str = "") -> Text:
    """Users' text is neither markup nor control codes."""
    return Text(shown(text, _LONGEST_TEXT), style)


def open_console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, highlight=False)
    if not (console.is_terminal or console.is_jupyter):
        console.width = _UNWRAPPED
    return console
