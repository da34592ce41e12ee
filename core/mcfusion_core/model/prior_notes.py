"""Sentences that state the default priors in force. A stated prior is noted where it is read."""

from __future__ import annotations

import math
from collections.abc import Sequence

from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.space import WHOLE_LINE, Space
from mcfusion_core.text import shown

_MOST_LISTED = 30


def describe_defaults(priors: Sequence[NormalPrior], space: Space) -> list[str]:
    bounds = dict(zip(space.names, space.bounds, strict=True))
    coefficients, notes = [], []
    for prior in (one for one in priors if one.default):
        name, (lower, upper) = shown(prior.parameter), bounds[prior.parameter]
        law = f"normal({prior.mean:.4g}, {prior.sd:.4g})"
        if prior.shift:
            coefficients.append(f"{name} (at the mean of the predictors) ~ {law}")
        elif (lower, upper) == WHOLE_LINE:
            coefficients.append(f"{name} ~ {law}")
        elif (prior.mean, lower, upper) == (0, 0, math.inf):
            notes.append(f"The default prior on {name} is half-normal with scale {prior.sd:.4g}.")
        else:
            notes.append(f"The default prior on {name} is {law}, between {lower:g} and {upper:g}.")
    if len(coefficients) > _MOST_LISTED:
        coefficients[_MOST_LISTED:] = [f"and {len(coefficients) - _MOST_LISTED} more"]
    if coefficients:
        each = "; ".join(coefficients)
        notes.insert(0, f"Default priors, scaled to the pooled data and counted once: {each}.")
    return notes
