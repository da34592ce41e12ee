"""What a method gives the engine once it is tuned to a problem."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, get_args

from pydantic import JsonValue

from mcfusion_core import costs
from mcfusion_core.results.document import Evidence, Guarantee, Plan
from mcfusion_core.runtime.events import Batch, Position

# Nominal seconds of work in one batch: long enough to hide a round trip, short enough to cancel.
BATCH_SECONDS = 0.08
_LONGEST_BATCH = 2.0
# What a batch costs the coordinator.
_OVERHEAD_SECONDS = 0.004
# Past this much predicted work, the coordinator would be the bottleneck if it led the batches.
_WORKER_LED_SECONDS = 1.0
# In one batch, which must fit in a message.
_MOST_DRAWS = 500_000
_USUAL_DRAWS = 10_000


def enough_for(draws: float) -> float:
    """How many acceptances to expect, in order to be fairly sure of getting `draws`."""
    return 1.02 * draws + 3 * math.sqrt(draws) + 3


def weakest(guarantees: Iterable[Guarantee]) -> Guarantee:
    return max(guarantees, key=get_args(Guarantee).index)


def distinct(lines: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(lines))


def batch_draws(draws: int, nanoseconds: float, least_seconds: float = 0.0) -> float:
    """How many draws a batch should aim for, so that a whole number of batches does the job.

    A coordinator can feed (batch time / overhead) cores, and the job has work for (total / batch
    time) of them. The geometric mean makes the two equal.
    """
    wanted = enough_for(draws)
    total = costs.seconds(wanted * nanoseconds)
    balanced = min(math.sqrt(total * _OVERHEAD_SECONDS), _LONGEST_BATCH)
    batches = total / max(BATCH_SECONDS, balanced, least_seconds)
    return wanted / math.ceil(min(max(batches, wanted / _MOST_DRAWS), 1e300))


def worth_a_round(draws: int, nanoseconds: float) -> float:
    """The least seconds in a batch that asks the owners something, so that rounds are few.

    That is a usual job's draws at once, unless it takes long enough for workers to share it.
    """
    total = costs.seconds(enough_for(min(draws, _USUAL_DRAWS)) * nanoseconds)
    return total if total < _WORKER_LED_SECONDS else min(total / 2, _LONGEST_BATCH)


@dataclass
class Findings:
    """What a method adds to the result."""

    diagnostics: dict[str, JsonValue] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    log_z: tuple[float, float] | None = None
    """The estimate and its standard error."""
    evidence: Evidence | None = None
    ess: dict[str, float] = field(default_factory=dict)
    fit_error: dict[str, float] = field(default_factory=dict)

    def added_to(self, plan: Plan) -> Plan:
        update: dict[str, Any] = {
            "diagnostics": plan.diagnostics | self.diagnostics,
            "assumptions": distinct(plan.assumptions + self.assumptions),
            "notes": distinct(plan.notes + self.notes),
            "warnings": distinct(plan.warnings + self.warnings),
            "evidence": self.evidence or plan.evidence,
            "ess": plan.ess | self.ess,
            "fit_error": plan.fit_error | self.fit_error,
        }
        if self.log_z:
            figures = dict(zip(("log_z", "log_z_se"), self.log_z, strict=True))
            update["agreement"] = plan.agreement.model_copy(update=figures)
        return plan.model_copy(update=update)


class Sampler(ABC):
    """A method's module has `plan(problem) -> Sampler`, which raises `Unsuitable` if it cannot."""

    guarantee: Guarantee
    seconds: float
    """The predicted time on one nominal core. It comes from counts, never from a clock."""
    findings: Findings
    """What is known before the first batch."""

    planning_seconds = 0.0
    """The nominal time that its planning took. The plan's prediction includes it."""
    piloted = False
    """A pilot run showed the prediction to be wrong, and `seconds` comes from that run."""
    studies_tails = False
    """It has itself found out whether the product has a finite integral and moments."""

    @property
    def worker_led(self) -> bool:
        """Whether workers lead the batches, so that the coordinator is not a long job's ceiling."""
        return self.seconds > _WORKER_LED_SECONDS

    @abstractmethod
    def batches(self, position: Position) -> Iterator[Batch]:
        """The batches after `position`, with draws on the unconstrained scale.

        The engine stops asking once it has the job's number of draws, and trims the last batch.
        """

    def interim(self, position: Position) -> Findings | None:
        """What a run that stopped here would add to `findings`. It is asked after every batch."""
        return None

    def conclude(self, position: Position) -> Findings:
        """What the finished run adds to `findings`."""
        return self.interim(position) or Findings()
