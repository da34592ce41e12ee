"""What leaves a table of studies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
from pydantic import JsonValue

from mcfusion_core.meta.hypergeometric import FourfoldTable
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_workers.io.tables import Source


class Study(NamedTuple):
    name: str
    labelled: bool
    """The name is the user's."""
    estimate: float
    se: float
    counts: FourfoldTable | None = None
    """Only under the conditional likelihood."""

    @property
    def informative(self) -> bool:
        return self.counts is None or self.counts.trials > 0


class StudyTable(NamedTuple):
    source: Source
    """For messages. It does not lead to the data."""
    entry: int
    studies: list[Study]
    measure: str | None
    moderators: pd.DataFrame | None
    notes: list[str]
    slips: list[str]
    """Warnings about the table."""
    advice: list[str]
    """Warnings about the choice of model."""


class ModeratorDesign(NamedTuple):
    names: tuple[str, ...]
    """Of the columns after the intercept."""
    matrix: Matrix
    """A row for each study. Its first column is the intercept's."""
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    predictor: Mapping[str, JsonValue] | None = None
    """What gives the effect at new values of the moderators."""
