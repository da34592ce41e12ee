"""What to call a job in a list or at the head of its report."""

from __future__ import annotations

from pathlib import PurePosixPath

from mcfusion_core.job.entries import ClosedFormEntry, Entry, RegressionEntry, StudiesEntry
from mcfusion_core.job.schema import Job
from mcfusion_core.text import counted, shown

_WIDTH = 100
_MOST_NAMED = 3


def title_of(job: Job) -> str:
    """Its `name`. Failing that, its model or its entries. No data are read."""
    if job.name:
        return job.name
    entries = job.sub_posteriors
    if model := next(filter(None, map(_model, entries)), None):
        return shown(" ".join(model.split()), _WIDTH)
    count = sum(entry.copies if isinstance(entry, ClosedFormEntry) else 1 for entry in entries)
    names = [entry.name for entry in entries if entry.name]
    if len(names) == count <= _MOST_NAMED:
        return shown(" × ".join(names), _WIDTH)
    return f"Product of {counted(count, 'sub-posterior')}"


def _model(entry: Entry) -> str | None:
    if isinstance(entry, RegressionEntry):
        return entry.formula
    if entry.kind == "likelihood":
        return entry.log_likelihood
    if isinstance(entry, StudiesEntry):
        stem = PurePosixPath(entry.data).stem.strip("*?") if isinstance(entry.data, str) else ""
        subject = entry.name or stem
        return f"Meta-analysis of {subject}" if subject else "Meta-analysis"
    return None
