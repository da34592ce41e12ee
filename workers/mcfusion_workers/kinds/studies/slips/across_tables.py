"""Slips that show only when all of a job's tables are put together."""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_core.text import listed
from mcfusion_workers.kinds.studies.slips.repeats import repeated_studies
from mcfusion_workers.kinds.studies.study import StudyTable


def slips_across(tables: Sequence[StudyTable]) -> list[str]:
    warnings = list(repeated_studies([table.studies for table in tables]))
    measures = {table.measure for table in tables if table.measure}
    if any(measure.endswith("_ratio") for measure in measures - {"log_ratio"}):
        measures.discard("log_ratio")  # A reported ratio may be of either sort.
    if len(measures) > 1:
        warnings.append(
            f"The entries pool different measures as one `mu`: {listed(sorted(measures))}. Give "
            "them all the same `measure`."
        )
    return warnings
