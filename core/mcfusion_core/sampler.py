"""What a method gives the engine once it is tuned to a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from pydantic import JsonValue

from mcfusion_core.events import Batch, Position
from mcfusion_core.result import Guarantee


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
