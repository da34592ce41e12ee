"""Outcomes of events and trials that are not written as they were meant."""

from __future__ import annotations

import re
from collections.abc import Iterator

from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.slips.sites import Survey

_TRIALS = re.compile(r"n|size|denom(inator)?|(n[ _.]?)?(totals?|trials?)", re.IGNORECASE)


def check(survey: Survey) -> Iterator[str]:
    for model in survey.models:
        own = [x for x in survey.profiles if x.model.outcome == model.outcome]
        rows, events = sum(x.rows for x in own), sum(x.events or 0 for x in own)
        if all(x.events is not None for x in own) and events in (0, rows):
            yield (
                f"The outcome {quoted(model.outcome.text)} is {str(events > 0).lower()} in every "
                "row; check how the column is coded."
            )
        second = model.failures.text if model.failures else ""
        if _TRIALS.fullmatch(second) and all(x.within_failures for x in own):
            first = model.outcome.text
            yield (
                f"`cbind` takes successes and failures, but {quoted(second)} looks like the number "
                f"of trials; if so, write {quoted(f'cbind({first}, {second} - {first})')}."
            )
