"""A family's extra parameters, which follow its coefficients."""

from __future__ import annotations

import math
from dataclasses import dataclass

from mcfusion_core.numerics.space import WHOLE_LINE


@dataclass(frozen=True)
class Parameter:
    """Its default prior is normal, cut off at its bounds. It keeps that under `prior: flat`."""

    name: str
    prior_sd: float
    prior_mean: float = 0.0
    bounds: tuple[float, float] = WHOLE_LINE


@dataclass(frozen=True)
class Scale(Parameter):
    """The outcome's spread about η. Its `prior_sd` is in the link's units."""

    bounds: tuple[float, float] = (0.0, math.inf)


@dataclass(frozen=True)
class Threshold(Parameter):
    """One of several increasing parameters that take the intercept's place, and its prior."""

    start: float = 0.0
