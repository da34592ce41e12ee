"""`mcfusion influence`."""

from __future__ import annotations

from typing import Annotated

import typer

from mcfusion.cli.options import ResultFolder


def influence(
    folder: ResultFolder,
    parameter: Annotated[
        str | None, typer.Option(metavar="NAME", help="By default, the one that moves most.")
    ] = None,
) -> None:
    """Show the answer without each sub-posterior in turn, the most influential first."""
    from mcfusion.cli.display import say, show_table
    from mcfusion.report.numbers import rounded
    from mcfusion.results.folder import read_document
    from mcfusion.results.influence import answers_without, ranked, require_influence

    summary = read_document(folder)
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
    for warning in found.warnings:
        say(f"Warning: {warning}", "yellow")
