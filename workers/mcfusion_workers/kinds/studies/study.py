"""What leaves a table of studies."""

from __future__ import annotations

from typing import NamedTuple


class Study(NamedTuple):
    name: str
    labelled: bool
    """The name is the user's."""
    estimate: float
    se: float


class StudyTable(NamedTuple):
    studies: list[Study]
    measure: str | None
    notes: list[str]
    warnings: list[str]
