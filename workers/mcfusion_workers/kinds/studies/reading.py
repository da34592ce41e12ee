"""From an entry to its studies. It runs where the files are."""

from __future__ import annotations

import numpy as np

from mcfusion_core.job.entries import StudiesEntry
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables.locating import sources_of
from mcfusion_workers.kinds.studies.estimates import Estimates, estimates_of
from mcfusion_workers.kinds.studies.sheet import Sheet, read_sheet
from mcfusion_workers.kinds.studies.slips.columns import wrong_columns
from mcfusion_workers.kinds.studies.slips.last_rows import studies_among_footnotes
from mcfusion_workers.kinds.studies.slips.ratios import wrong_scale
from mcfusion_workers.kinds.studies.slips.repeats import repeated_rows
from mcfusion_workers.kinds.studies.slips.summary_rows import summary_rows, summary_warning
from mcfusion_workers.kinds.studies.study import Study, StudyTable


def read_studies(index: int, entry: StudiesEntry, access: Access) -> list[StudyTable]:
    tables: list[StudyTable] = []
    for source in sources_of(index, entry, access):
        sheet = read_sheet(source, entry, sum(len(table.studies) for table in tables))
        found = estimates_of(sheet)
        studies = map(Study, sheet.names, sheet.labelled, found.values.tolist(), found.se.tolist())
        tables.append(StudyTable(list(studies), found.measure, sheet.notes, _slips(sheet, found)))
    return tables


def _slips(sheet: Sheet, estimates: Estimates) -> list[str]:
    with np.errstate(all="ignore"):
        summaries = summary_rows(sheet, estimates)
        return [
            *sheet.frame.attrs["warnings"],
            *studies_among_footnotes(sheet),
            *([summary_warning(sheet, summaries)] if summaries else []),
            *repeated_rows(sheet, estimates, summaries),
            *wrong_scale(sheet, estimates),
            *wrong_columns(sheet),
        ]
