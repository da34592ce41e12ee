"""Link functions, and what each implies for the default priors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit, logsumexp, ndtr

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations
from mcfusion_core.numerics.arrays import Matrix, Vector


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

    def moments(self, names: tuple[str, ...], rows: Observations) -> Moments:
        """An owner's sums for scaling the priors."""
        response = (self.of_outcome(rows.y.values) if self.of_outcome else 0.0) - rows.offset
        return Moments.of(names, rows.design, response, rows.weight)

    def unit(self, pooled: Moments) -> float:
        """A large but plausible change in η."""
        return float(pooled.sd[-1]) if self.has_units else 1.0

    def centre(self, pooled: Moments) -> float:
        """A typical η, less the offset."""
        return float(pooled.mean[-1])


class LogLink(Link):
    """For counts. Priors are centred on the overall rate."""

    def centre(self, pooled: Moments) -> float:
        return math.log(pooled.events + 0.5) - pooled.log_exposure

    def moments(self, names: tuple[str, ...], rows: Observations) -> Moments:
        exposure = float(logsumexp(rows.offset, b=rows.weight)) if len(rows) else 0.0
        events = float(rows.totals.sum())
        return Moments.of(names, rows.design, -rows.offset, rows.weight, events, exposure)


@np.errstate(over="ignore")
def _inverse_cloglog(eta: Matrix) -> Matrix:
    return -np.expm1(-np.exp(eta))


IDENTITY = Link("identity", np.positive, has_units=True, of_outcome=np.positive)
LOG = LogLink("log", np.exp, "rate ratio")
LOG_AMOUNT = Link("log", np.exp, "mean ratio", of_outcome=np.log)
LOG_TIME = Link("log", np.exp, "time ratio", of_outcome=np.log)
LOG_HAZARD = Link("log", np.exp, "hazard ratio")
LOGIT = Link("logit", expit, "odds ratio")
PROBIT = Link("probit", ndtr)
CLOGLOG = Link("cloglog", _inverse_cloglog, "hazard ratio")
