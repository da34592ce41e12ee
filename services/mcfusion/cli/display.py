"""What commands show: results on standard output, and progress and messages on standard error."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import typer
from rich import box
from rich.table import Table

from mcfusion.report import charts, studies
from mcfusion.report.numbers import duration, percent, precision, rounded
from mcfusion.results.folder import saved_names
from mcfusion.results.influence import answers_without, ranked, require_influence
from mcfusion.terminal import open_console, plain
from mcfusion_core.results.document import PROMISES, Plan, RunDescription, Summary
from mcfusion_core.text import counted, listed, quoted, shown

if TYPE_CHECKING:
    from mcfusion.comparison import Comparison

# So many sub-posteriors are listed, and the rest are counted.
_MOST_LISTED = 20


def say(message: str, style: str = "") -> None:
    open_console(stderr=True).print(plain(message, style), soft_wrap=True)


def warn(warnings: Iterable[str], label: str = "Warning") -> None:
    for warning in warnings:
        say(f"{label}: {warning}", "yellow")


def finish(summary: Summary, out: Path | None) -> None:
    """End a command that ran a job, with the status 1 if the job is incomplete."""
    show_summary(summary)
    if out is not None:
        say(f"Wrote {saved_names(summary, out)} to {out}")
    if not summary.complete:
        raise typer.Exit(1)


def show_summary(summary: Summary) -> None:
    rows, errors = [], summary.error_fields
    for name, one in summary.parameters.items():
        figures = [one.mean, one.sd, *map(one.quantiles.get, ("0.025", "0.5", "0.975"))]
        cells = [rounded(figure, precision(one)) for figure in figures]
        cells += [rounded(getattr(one, field), digits=2) for field in errors]
        rows.append([name, *cells, f"{one.ess:,.0f}"])
    show_table(["parameter", "mean", "sd", "2.5%", "50%", "97.5%", *errors, "ess"], rows)
    for ratio, names in charts.ratios_by_name(summary).items():
        cells_of = ([name, *charts.ratio_cells(summary, name)] for name in names)
        show_table(["exp(parameter)", ratio, "2.5%", "97.5%"], cells_of)
    _show_studies(summary)
    state = "" if summary.complete else " (incomplete)"
    seconds = summary.seconds
    facts = [
        ("Draws", f"{summary.draws:,}{state}, with the seed {summary.seed}"),
        ("Time", f"{duration(seconds.sampling)}, after {duration(seconds.startup)} of start-up"),
    ]
    for answer in ranked(answers_without(summary))[:1]:
        if parameter := answer.most_moved:
            moved = f"{quoted(parameter)} by {rounded(answer.largest_shift, digits=2)} sd"
            doubt = "" if answer.left_out.reliable else ", but that estimate is unreliable"
            line = f"Leaving out {quoted(answer.left_out.name)} moves {moved}{doubt}."
            facts.append(("Influence", f"{line} `mcfusion influence` shows the others."))
    _show_description(summary, facts)


def _show_studies(summary: Summary) -> None:
    meta, plot = summary.meta_analysis, studies.study_forest(summary, _MOST_LISTED)
    if not (meta and plot and plot.modelled):
        return
    rows = [
        [row.alone.name, plot.in_words(row.alone), plot.in_words(row.modelled)] for row in plot.rows
    ]
    if len(meta.studies) > _MOST_LISTED:
        rows.append([f"and {len(meta.studies) - _MOST_LISTED:,} more"])
    rows += [[row.name, "", plot.in_words(row)] for row in (plot.pooled, plot.prediction) if row]
    show_table([f"{plot.ratio or 'effect'} [95%]", "alone", plot.modelled.lower()], rows)
    if plot.facts:
        open_console().print(plain(" ".join(plot.facts)), end="\n\n")


def show_plan(plan: Plan) -> None:
    sampled = [name for name in plan.names if name not in plan.derived]
    bounds = {name: plan.bounds.get(name, (None, None)) for name in sampled}
    ends = [[name, *("" if x is None else f"{x:g}" for x in pair)] for name, pair in bounds.items()]
    show_table(["parameter", "lower", "upper"], ends)
    parts = plan.sub_posteriors
    rows = [
        [
            part.name,
            part.kind,
            "" if part.rows is None else f"{part.rows:,}",
            "all" if set(part.parameters) == set(sampled) else listed(part.parameters, 4),
        ]
        for part in parts[:_MOST_LISTED]
    ]
    if len(parts) > _MOST_LISTED:
        rows.append([f"and {len(parts) - _MOST_LISTED:,} more"])
    show_table(["sub-posterior", "kind", "rows", "parameters"], rows)
    total = sum(part.rows or 0 for part in parts)
    read = counted(len(parts), "sub-posterior") + (f", {counted(total, 'row')}" if total else "")
    time = f"about {duration(plan.predicted_seconds)} on one core"
    derived = [("Derived", f"{name} = {text}") for name, text in plan.derived.items()]
    _show_description(plan, [("Read", read), *derived, ("Time", time)])


def show_comparison(found: Comparison) -> None:
    table, rows = found.table, []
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
    for method, result in found.results.items():
        warn(result.warnings, f"Warning, {method}")


def show_influence(summary: Summary, parameter: str | None) -> None:
    found = require_influence(summary, [] if parameter is None else [parameter])
    rows = []
    for answer in ranked(answers_without(summary)):
        left_out, name = answer.left_out, answer.most_moved and (parameter or answer.most_moved)
        if name is None:
            rows.append([left_out.name, *[""] * 5, "no estimate"])
            continue
        one = answer.estimates[name]
        figures = [rounded(figure, one.sd) for figure in (one.mean, one.error, one.sd)]
        method = f"{left_out.method}{'' if left_out.reliable else ', unreliable'}"
        rows.append([left_out.name, name, rounded(one.shift, 0.1, 2), *figures, method])
    show_table(["without", "parameter", "shift/sd", "mean", "error", "sd", "estimated by"], rows)
    warn(found.warnings)


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is set to the left and the others to the right. No cell is cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(plain(heading), justify="right" if position else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    console = open_console()
    console.print(table)
    console.print()


def _show_description(description: RunDescription, facts: Sequence[tuple[str, str]]) -> None:
    lines = [
        *([("Model", description.model)] if description.model else []),
        ("Guarantee", f"{description.guarantee}. {PROMISES[description.guarantee]}"),
        ("Method", f"{description.method}. {description.reason}"),
        *facts,
        *(("Assumes", assumption) for assumption in description.assumptions),
        *(("Note", note) for note in description.notes),
    ]
    console = open_console()
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold")
    grid.add_column(overflow="fold")
    for label, text in lines:
        if console.is_terminal:
            grid.add_row(label, plain(text))
        else:
            console.print(plain(f"{label:<11}{text}"))
    if console.is_terminal:
        console.print(grid)
    warn(description.warnings)
