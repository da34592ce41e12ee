"""Link functions, and what each implies for the default priors."""

from __future__ import annotations

import math
from dataclasses import dataclass

from scipy.special import logsumexp

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.observations import Observations


@dataclass(frozen=True)
class Link:
    """As it stands, a link whose η has no units and is neutral at zero, such as the logit."""

    name: str
    has_units: bool = False
    """η is in the outcome's own units."""

    def moments(self, names: tuple[str, ...], rows: Observations, total: float) -> Moments:
        """An owner's sums for scaling the priors. `total` is the sum of its outcomes."""
        response = (rows.response if self.has_units else 0.0) - rows.offset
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
    """Priors are centred on the overall rate."""

    def centre(self, pooled: Moments) -> float:
        return math.log(pooled.events + 0.5) - pooled.log_exposure

    def _totals(self, rows: Observations, total: float) -> tuple[float, float]:
        return (total, logsumexp(rows.offset, b=rows.weight)) if len(rows) else (0.0, 0.0)


IDENTITY = Link("identity", has_units=True)
LOG = LogLink("log")
LOGIT = Link("logit")
