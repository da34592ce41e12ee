"""What a job with `imputation_column` may ask for, and what its copies must have in common."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.job.schema import Job
from mcfusion_core.text import listed, shown
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.regression.messages import Census, ModelText

# The columns in which mice and Stata number the rows of each copy.
_ROW_NUMBERS = (".id", "_mi_id")


def check_imputed_job(job: Job) -> None:
    for index, entry in enumerate(job.sub_posteriors):
        if not (isinstance(entry, RegressionEntry) and entry.imputation_column):
            continue
        path = f"sub_posteriors[{index}]"
        if job.sites:
            raise InvalidInput(
                "cannot be used in a job with `sites`, whose rules count each row as a person; run "
                "one study for each copy, and pool equal numbers of their draws",
                f"{path}.imputation_column",
            )
        if asked := [name for name, value in job.analyses if value and name != "effects"]:
            raise InvalidInput(
                "cannot be used with `imputation_column`, since each copy has its own rows and "
                "posterior; remove it, or ask for it in a job on one copy",
                f"analyses.{asked[0]}",
            )
        if entry.group_effects == "draws":
            raise InvalidInput(
                "single groups' effects are not given under `imputation_column`; remove this key",
                f"{path}.group_effects",
            )
        if entry.split_by and loosely(entry.split_by) == loosely(entry.imputation_column):
            raise InvalidInput(
                "is the `imputation_column`, whose copies are kept apart already; remove this key",
                f"{path}.split_by",
            )


def without_numbering(header: Sequence[str], entry: RegressionEntry) -> list[str]:
    """The columns that a `.` in the formula may stand for."""
    if not (column := entry.imputation_column):
        return list(header)
    return [x for x in header if x not in _ROW_NUMBERS and loosely(x) != loosely(column)]


def check_same_rows(
    texts: Mapping[int, ModelText], censuses: Mapping[int, Census], copy_of: Mapping[int, int]
) -> None:
    """A copy that drops more rows than another was not completed."""
    dropped = Counter[tuple[str, int]]()
    for owner, copy in copy_of.items():
        dropped[censuses[owner].table, copy] += censuses[owner].dropped
    for owner, copy in copy_of.items():
        census = censuses[owner]
        fewest = min(count for (table, _), count in dropped.items() if table == census.table)
        if census.dropped and dropped[census.table, copy] > fewest:
            raise InvalidInput(
                f"the copies in {shown(census.table)} differ in size, since some have more missing "
                f"values in {listed(census.missing)}; complete each, and number the original 0",
                f"sub_posteriors[{texts[owner].index}].imputation_column",
            )
