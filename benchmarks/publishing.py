"""Puts a measured table on its page, and derives the README's headlines from the pages.

Headlines are read back from the published tables, so a run of some tables leaves the other
headlines as they were, and the README cannot disagree with the docs.
"""

import re
import time
import traceback
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from benchmarks.pages import Cells, Row, markdown, read_block, read_rows, rewrite

_CAPTION = re.compile("<sub>(.*)</sub>")


class Headline(NamedTuple):
    work: str
    result: str


@dataclass(frozen=True)
class Table:
    name: str
    """Its name in `TABLES=`, and in the markers on its page."""
    measure: Callable[[], Iterable[Row]]
    headline: Callable[[list[Cells]], Headline] | None = None
    """From the rows as published, a row for the README."""
    page: str = "benchmarks.md"
    split_at: str | None = None
    """The column that begins a second table, where one would be too wide."""


def publish(root: Path, table: Table, hardware: str) -> bool:
    """Measures a table and says whether that worked. If not, its page stays as it was."""
    began, rows = time.monotonic(), []
    try:
        for row in table.measure():
            rows.append(row)
            print(
                markdown([row]) if len(rows) == 1 else markdown([row]).splitlines()[-1], flush=True
            )
        write_table(root, table, rows, hardware)
    except Exception:
        traceback.print_exc()
        return False
    finally:
        print(f"{table.name} took {time.monotonic() - began:.0f} s\n", flush=True)
    return True


def write_table(root: Path, table: Table, rows: Sequence[Row], hardware: str) -> None:
    text = markdown(rows, table.split_at)
    rewrite(root / "docs" / table.page, table.name, f"{text}\n\n<sub>{hardware}</sub>")


def write_headlines(root: Path, tables: Iterable[Table]) -> None:
    """A table that has not been measured yet has no headline."""
    headlines: list[Row] = []
    rows_by_hardware: dict[str, list[str]] = {}
    for table in tables:
        block = read_block(root / "docs" / table.page, table.name)
        if table.headline and (caption := _CAPTION.search(block)):
            headlines.append(table.headline(read_rows(block))._asdict())
            rows_by_hardware.setdefault(caption[1], []).append(str(len(headlines)))
    captions = [
        hardware if len(rows_by_hardware) == 1 else f"Row {', '.join(rows)}: {hardware}"
        for hardware, rows in rows_by_hardware.items()
    ]
    text = f"{markdown(headlines)}\n\n<sub>{' '.join(captions)}</sub>"
    rewrite(root / "README.md", "headlines", text)
