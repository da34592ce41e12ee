"""The tests of the model against the data."""

from __future__ import annotations

from typing import NamedTuple

from mcfusion_core.results.document import Summary, Table

_MEANINGS = {
    "proportional-hazards": "Proportional hazards: a score test of whether each term's hazard "
    "ratio changes with the rank of time.",
    "overdispersion": "Overdispersion: how many sds the counts' spread lies above the model's.",
    "excess-zeros": "Excess zeros: how many sds the number of zeros lies above the model's.",
}


class Checks(NamedTuple):
    meanings: list[str]
    rows: Table


def view(summary: Summary) -> Checks | None:
    made = {one.check for one in summary.checks}
    rows: Table = [
        one.model_dump(exclude={"rejected"})
        | {"verdict": "rejected" if one.rejected else "not rejected"}
        for one in summary.checks
    ]
    return Checks([text for x, text in _MEANINGS.items() if x in made], rows) if rows else None
