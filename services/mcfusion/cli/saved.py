"""`mcfusion report`, `predict` and `influence`: the commands that read a result's folder."""

from __future__ import annotations

import csv
import sys
from typing import Annotated

import typer

from mcfusion.cli.options import ResultFolder


def report(folder: ResultFolder) -> None:
    """Write report.html again, from a folder's result.json and draws.csv."""
    from mcfusion.cli.display import say, show_summary
    from mcfusion.report import render
    from mcfusion.result import Result
    from mcfusion.results.folder import REPORT, staging

    result = Result.load(folder)
    with staging(folder) as create:
        create(REPORT).write(render(result).encode())
    show_summary(result.document)
    say(f"Wrote {folder / REPORT}")


def predict(
    folder: ResultFolder,
    data: Annotated[str, typer.Argument(metavar="NEW", help="A table of new rows.")],
    outcome: Annotated[
        bool, typer.Option("--outcome", help="Predict a new outcome, not the expected one.")
    ] = False,
    entry: Annotated[
        int | None, typer.Option(help="Whose model to use, counting from 0, if they differ.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="The table's decimal mark, if ambiguous.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook.")] = None,
) -> None:
    """Predict new rows from a saved regression, as CSV on standard output.

    Each new row gets the mean, sd and quantiles of its expected outcome.
    """
    from mcfusion.cli.display import say, warn
    from mcfusion.prediction.new_rows import source_of
    from mcfusion.prediction.predictor import Predictor, as_cells
    from mcfusion.results.exports import as_text
    from mcfusion.results.folder import read

    summary, draws, _ = read(folder)
    predictor = Predictor(summary, [draws], entry)
    found = predictor.predict(source_of(data, decimal, sheet), outcome)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, found.columns))
    for block in found.blocks:
        writer.writerows(as_cells(block))
    for note in found.notes:
        say(f"Note: {note}")
    warn(found.warnings)


def influence(
    folder: ResultFolder,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default, the one that moves most.")
    ] = None,
) -> None:
    """Show the answer without each sub-posterior in turn, the most influential first."""
    from mcfusion.cli.display import show_influence
    from mcfusion.results.folder import read_document

    show_influence(read_document(folder), parameter)
