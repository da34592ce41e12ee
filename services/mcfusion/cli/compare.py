"""`mcfusion compare`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mcfusion.cli.options import Address, JobFile, Local, cluster_for

if TYPE_CHECKING:
    from mcfusion.comparison import ComparisonTable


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
    from mcfusion.cli.display import say
    from mcfusion.comparison import METHODS, compare_methods, time_budget
    from mcfusion.results import folder
    from mcfusion.terminal import progress_bar
    from mcfusion_core.job.parsing import read_job
    from mcfusion_workers.io.access import Access

    parsed = read_job(job)
    place = cluster_for(parsed, address, local)
    for method in METHODS:
        folder.protect_inputs(parsed, job.parent, out / method)
    budget = time_budget(parsed, seconds, "--seconds")
    with progress_bar() as on_progress, place as cluster:
        found = compare_methods(parsed, cluster, Access(job.parent), budget, on_progress)
    _show(found.table)
    for method, result in found.results.items():
        for warning in result.warnings:
            say(f"Warning, {method}: {warning}", "yellow")
    found.save(out)
    say(f"Wrote comparison.png, comparison.json and a folder for each method to {out}")


def _show(table: ComparisonTable) -> None:
    from mcfusion.cli.display import show_table
    from mcfusion.report.numbers import duration, percent
    from mcfusion_core.text import shown

    rows = []
    for row in table.methods:
        gaps = [
            f"{gap.value:.3f} ({gap.noise:.3f}){'*' if gap.value > gap.noise else ' '}"
            if gap
            else ""
            for gap in (row.mean_error, row.distance)
        ]
        if row.method == table.reference:
            gaps = ["reference "] * 2
        draws = f"{row.draws:,}{'' if row.complete else ' (incomplete)'}"
        timing = [duration(row.seconds), percent(row.acceptance)]
        rows.append([row.method, row.guarantee, draws, *timing, *gaps])
    show_table(["method", "guarantee", "draws", "time", "accepted", "mean error", "distance"], rows)
    typer.echo(
        "mean error  the largest difference in a parameter's mean, in standard deviations\n"
        "distance    integrated absolute distance between densities: 0 equal, 1 disjoint\n"
        "( )         what Monte Carlo noise alone stays below 99 times in 100; * is above"
    )
    if all(row.guarantee == "approximate" for row in table.methods):
        typer.echo("\nThe reference is approximate too, so these are differences and not errors.")
    for method, reason in table.left_out.items():
        typer.echo(f"\n{method} was left out: {shown(reason, 2000)}")
