"""What the report and the plots need of a result."""

from __future__ import annotations

from typing import Protocol

from mcfusion_core.job.schema import Job
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import Summary


class Reportable(Protocol):
    document: Summary
    values: Matrix
    """The draws, of shape (n, d), with columns in the order of `document.parameters`."""
    job: Job | None
