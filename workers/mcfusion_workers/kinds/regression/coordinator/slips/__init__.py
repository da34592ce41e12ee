"""Signs in the owners' profiles that the rows are not what the user takes them for."""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_workers.kinds.regression.coordinator.slips import (
    entries,
    labels,
    numbers,
    outcomes,
    rows,
)
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Owner, Survey


def find_slips(owners: Sequence[Owner]) -> tuple[list[str], list[str]]:
    """Notes and warnings, from each owner's model and profile."""
    survey = Survey([(model, profile) for model, profile in owners if profile.rows])
    notes = list(labels.sides_of_tests(survey))
    warnings = [warning for _, profile in owners for warning in profile.warnings]
    warnings += [warning for model in survey.models for warning in model.warnings]
    for kind in (labels, numbers, rows, outcomes, entries):
        warnings += kind.findings(survey)
    return notes, list(dict.fromkeys(warnings))
