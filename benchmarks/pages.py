"""Reads and writes the Markdown tables that stand between markers in a page."""

import operator
import os
import platform
import re
from collections.abc import Mapping, Sequence
from functools import reduce
from importlib.metadata import version
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
Row = Mapping[str, object]
Cells = Mapping[str, str]
"""A row as it is printed."""


def markdown(rows: Sequence[Row], split_at: str | None = None) -> str:
    """The column `split_at` begins a second table, which repeats the first column."""
    if split_at:
        columns = list(rows[0])
        cut = columns.index(split_at)
        parts = columns[:cut], [columns[0], *columns[cut:]]
        return "\n\n".join(markdown([{x: row[x] for x in part} for row in rows]) for part in parts)
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(map(_cell, x.values())) for x in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def read_rows(text: str) -> list[Cells]:
    """The inverse of `markdown`, but for rounding."""
    tables = [_read_table(part) for part in text.split("\n\n") if part.startswith("|")]
    return [reduce(operator.or_, halves) for halves in zip(*tables, strict=True)]


def _read_table(text: str) -> list[dict[str, str]]:
    header, _, *rows = (line[2:-2].split(" | ") for line in text.splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


def find_row(rows: Sequence[Cells], **cells: str) -> Cells:
    """The one row that has these cells."""
    (row,) = (row for row in rows if cells.items() <= row.items())
    return row


def number(cell: str) -> float:
    return float(cell.replace(",", ""))


def read_block(page: Path, name: str) -> str:
    """What stands between `<!-- name -->` and `<!-- /name -->`."""
    return _split(page, name)[1]


def rewrite(page: Path, name: str, text: str) -> None:
    """Replace what `read_block` reads."""
    before, _, after = _split(page, name)
    page.write_text(f"{before}\n\n{text}\n\n{after}")


def _split(page: Path, name: str) -> tuple[str, ...]:
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    parts = re.fullmatch(f"(.*{start})(.*)({end}.*)", page.read_text(), re.DOTALL)
    if parts is None:
        raise ValueError(f"{page} has no place for {name}; add the lines {start} and {end}")
    return parts.groups()


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "numba", "ray"))
    return (
        f"Measured on {os.cpu_count()} cores of {model[1] if model else platform.machine()} with "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, under Python "
        f"{platform.python_version()}, {libraries}."
    )
