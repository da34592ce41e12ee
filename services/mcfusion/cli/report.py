"""`mcfusion report`."""

from __future__ import annotations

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
