"""From an entry to its studies. It runs where the files are."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mcfusion_core.job.entries import StudiesEntry
from mcfusion_core.meta.hypergeometric import MOST_TRIALS, FourfoldTable
from mcfusion_core.text import listed
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables.locating import sources_of
from mcfusion_workers.kinds.studies.advice import sparse_cells
from mcfusion_workers.kinds.studies.estimates import counts_of, estimates_of
from mcfusion_workers.kinds.studies.sheet import Sheet, read_sheet
from mcfusion_workers.kinds.studies.slips.columns import wrong_columns
from mcfusion_workers.kinds.studies.slips.rows import wrong_rows
from mcfusion_workers.kinds.studies.study import Study, StudyTable


def read_studies(index: int, entry: StudiesEntry, access: Access) -> list[StudyTable]:
    tables: list[StudyTable] = []
    for source in sources_of(index, entry, access):
        sheet = read_sheet(source, entry, sum(len(table.studies) for table in tables))
        found = estimates_of(sheet)
        counts = _fourfold_tables(sheet)
        figures = found.values.tolist(), found.se.tolist(), counts
        moderators = None
        if entry.moderators:
            # Imported here, so that other jobs do not wait for the formula libraries.
            from mcfusion_workers.kinds.studies.moderators import read_moderators

            moderators = read_moderators(index, entry.moderators, sheet, found.values)
        with np.errstate(all="ignore"):
            slips = [*wrong_rows(sheet, found.values), *wrong_columns(sheet, found.se)]
        tables.append(
            StudyTable(
                source=replace(source, reference=None),
                entry=index,
                studies=list(map(Study, sheet.names, sheet.labelled, *figures)),
                measure=found.measure,
                moderators=moderators,
                notes=sheet.notes,
                slips=[*sheet.warnings, *slips],
                advice=list(sparse_cells(sheet, found)),
            )
        )
    return tables


def _fourfold_tables(sheet: Sheet) -> Sequence[FourfoldTable | None]:
    if sheet.entry.likelihood != "conditional":
        return [None] * len(sheet.names)
    counts = [map(int, row) for row in counts_of(sheet)]
    tables = [FourfoldTable(a, n - a, c, m - c) for a, n, c, m in counts]
    sheet.require(
        np.array([table.trials <= MOST_TRIALS for table in tables]),
        None,
        f"has over {MOST_TRIALS:,} events, which is the limit for the conditional likelihood; put "
        "it in an entry without `likelihood`, since the normal one is accurate there",
    )
    if idle := [name for name, table in zip(sheet.names, tables, strict=True) if not table.trials]:
        sheet.notes.append(
            f"Studies in which no one, or everyone, had an event say nothing of the odds ratio: "
            f"{listed(idle)}."
        )
    return tables
