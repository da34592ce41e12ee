"""What leaves a table of studies."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from mcfusion_workers.io.tables import Source


class FourfoldTable(NamedTuple):
    events_treated: int
    others_treated: int
    events_control: int
    others_control: int

    @property
    def successes(self) -> int:
        """How far the treated arm's events are above the least that the margins allow."""
        return min(self.events_treated, self.others_control)

    @property
    def trials(self) -> int:
        """How far they could be. It is 0 if everyone, or no one, had an event."""
        return self.successes + min(self.others_treated, self.events_control)


class Study(NamedTuple):
    name: str
    labelled: bool
    """The name is the user's."""
    estimate: float
    se: float
    counts: FourfoldTable | None = None
    """Only under the conditional likelihood."""
    year: str = ""
    """Where the table has it apart from the name."""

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
    warnings: list[str]
