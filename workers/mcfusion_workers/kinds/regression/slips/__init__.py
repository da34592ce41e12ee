"""Signs that the rows are not what the user takes them for.

Owners describe their rows in a `Profile`, and `find_slips` compares the profiles. None of these
signs is proof, so nearly all are warnings.
"""

from __future__ import annotations

from collections.abc import Sequence

from mcfusion_workers.kinds.regression.owner.profile import Profile
from mcfusion_workers.kinds.regression.slips import (
    comparisons,
    factors,
    numbers,
    offsets,
    outcomes,
    repeats,
)
from mcfusion_workers.kinds.regression.slips.sites import Survey


def find_slips(profiles: Sequence[Profile]) -> tuple[list[str], list[str]]:
    """Notes and warnings."""
    survey = Survey([profile for profile in profiles if profile.rows])
    notes = list(comparisons.describe(survey))
    warnings = [warning for profile in profiles for warning in profile.warnings]
    warnings += [warning for model in survey.models for warning in model.warnings]
    for module in (comparisons, factors, numbers, offsets, outcomes, repeats):
        warnings += module.check(survey)
    return notes, list(dict.fromkeys(warnings))
