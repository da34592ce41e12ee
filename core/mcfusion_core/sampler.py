"""What a method gives the engine once it is tuned to a problem."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import JsonValue

from mcfusion_core.events import Batch, Position
from mcfusion_core.result import Guarantee

# Nominal seconds of work in one batch: long enough to hide a round trip, short enough to cancel.
BATCH_SECONDS = 0.08
# A job with more work than this runs in lanes, so that the coordinator is not its ceiling.
LANE_SECONDS = 1.0
_MOST_DRAWS = 500_000


def enough_for(draws: float) -> float:
    """How many acceptances to expect, in order to be fairly sure of getting `draws`."""
    return 1.02 * draws + 3 * math.sqrt(draws) + 3


def batch_draws(draws: int, nanoseconds: float, least_seconds: float = 0.0) -> float:
    """How many draws a batch should aim for, so that a whole number of batches does the job."""
    wanted = enough_for(draws)
    batches = wanted * nanoseconds * 1e-9 / max(BATCH_SECONDS, least_seconds)
    return wanted / math.ceil(min(max(batches, wanted / _MOST_DRAWS), 1e300))


@dataclass
class Findings:
    """What a method adds to the result."""

    diagnostics: dict[str, JsonValue] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    log_z: tuple[float, float] | None = None
    """The estimate and its standard error."""
    ess: dict[str, float] = field(default_factory=dict)


class Sampler(ABC):
    """A method's module has `plan(problem) -> Sampler`, which raises `Unsuitable` if it cannot."""

    guarantee: Guarantee
    seconds: float
    """The predicted time on one nominal core. It comes from counts, never from a clock."""
    findings: Findings
    """What is known before the first batch."""

    @abstractmethod
    def batches(self, position: Position) -> Iterator[Batch]:
        """The batches after `position`, with draws on the unconstrained scale.

        The engine stops asking once it has the job's number of draws, and trims the last batch.
        """

    def conclude(self, position: Position) -> Findings:
        """What the finished run adds to `findings`."""
        return Findings()
