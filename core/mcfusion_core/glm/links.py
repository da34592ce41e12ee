"""Link functions, and what each implies for the default priors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, ndtr

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.numerics import lanes
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.lanes import WIDTH, lane_kernel


@dataclass(frozen=True)
class Link:
    """As it stands, a link whose η has no units and is neutral at zero, such as the logit."""

    name: str
    inverse: Callable[[Matrix], Matrix] = field(compare=False)
    ratio: str | None = None
    """What exp(coefficient) is called, if it means anything."""
    has_units: bool = False
    """η is in the outcome's own units."""
    of_outcome: Callable[[Vector], Vector] | None = field(default=None, compare=False)
    """The link itself, if it is for continuous outcomes, which it then puts on the scale of η."""

    def moments(self, names: tuple[str, ...], rows: Observations, total: float) -> Moments:
        """An owner's sums for scaling the priors. `total` is the sum of its outcomes."""
        response = (self.of_outcome(rows.response) if self.of_outcome else 0.0) - rows.offset
        return Moments.of(names, rows.design, response, rows.weight, *self._totals(rows, total))

    def unit(self, pooled: Moments) -> float:
        """A large but plausible change in η."""
        return float(pooled.sd[-1]) if self.has_units else 1.0

    def centre(self, pooled: Moments) -> float:
        """A typical η, less the offset."""
        return float(pooled.mean[-1])

    def _totals(self, rows: Observations, total: float) -> tuple[float, float]:
        return 0.0, 0.0


class LogLink(Link):
    """For counts. Priors are centred on the overall rate."""

    def centre(self, pooled: Moments) -> float:
        return math.log(pooled.events + 0.5) - pooled.log_exposure

    def _totals(self, rows: Observations, total: float) -> tuple[float, float]:
        if not len(rows):
            return 0.0, 0.0
        top = float(rows.offset.max())
        return total, top + math.log(rows.weight @ np.exp(rows.offset - top))


def softplus(x: Matrix) -> Matrix:
    """log(1 + eˣ), several times faster than `np.logaddexp`."""
    values = np.array(x, dtype=float)
    _softplus_in_place(values.ravel(order="K"))
    return values


@lane_kernel
def _softplus_in_place(values: Vector) -> None:
    room = lanes.table(1)
    for first in range(0, len(values), WIDTH):
        if first + WIDTH <= len(values):
            x = lanes.load(values[first:], 0)
        else:
            for k in range(WIDTH):
                room[0, k] = values[min(first + k, len(values) - 1)]
            x = lanes.load(room, 0)
        lanes.scatter(lanes.maximum(x, 0.0) + lanes.log1p(lanes.exp(-abs(x))), values, first)


@np.errstate(over="ignore")
def _inverse_cloglog(eta: Matrix) -> Matrix:
    return -np.expm1(-np.exp(eta))


IDENTITY = Link("identity", np.positive, has_units=True, of_outcome=np.positive)
LOG = LogLink("log", np.exp, "rate ratio")
LOG_AMOUNT = Link("log", np.exp, "mean ratio", of_outcome=np.log)
LOG_HAZARD = Link("log", np.exp, "hazard ratio")
LOGIT = Link("logit", expit, "odds ratio")
PROBIT = Link("probit", ndtr)
CLOGLOG = Link("cloglog", _inverse_cloglog, "hazard ratio")
