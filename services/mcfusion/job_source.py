"""The ways in which Python code may give a job."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from mcfusion_core.job.parsing import parse_job, read_job
from mcfusion_core.job.schema import Job

JobSource = Job | Mapping[str, Any] | str | PathLike[str]


def load_job(source: JobSource) -> tuple[Job, Path]:
    """The job, and the folder at which its relative paths start."""
    if isinstance(source, str | PathLike):
        return read_job(Path(source)), Path(source).parent
    return parse_job(source), Path()
