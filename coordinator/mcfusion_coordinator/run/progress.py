"""How a running job is getting on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mcfusion_core.errors import FusionError
from mcfusion_core.results.document import Record

StageName = Literal["starting", "compiling", "waiting", "planning", "sampling", "recovering"]


@dataclass(frozen=True)
class Stage:
    name: StageName
    detail: str | None = None

    def progress(self, draws: int, target: int) -> Progress:
        return Progress(stage=self.name, detail=self.detail, draws=draws, target=target)


COMPILING = Stage("compiling", "Compiling the kernels, which only the first run has to do.")
RECOVERING = Stage("recovering", "A process was lost; resuming from the last committed batch.")
RECOVERING_FROM_HANG = Stage(
    "recovering", "A process hung; resuming from the last committed batch."
)
MOVING = Stage("recovering", "The cluster has grown; moving to more workers.")


class Outgrown(Exception):
    """Ends an attempt, so that the next one can use the nodes that have joined since."""


class NoWorkers(FusionError):
    """The job cannot go on for want of processes. The draws that it has made are sound."""


class Progress(Record):
    stage: StageName
    """`planning` covers reading the data and tuning. `waiting` is for a node to join."""
    draws: int
    """Committed so far."""
    target: int
    rate: float | None = None
    """Draws a second."""
    acceptance: float | None = None
    """The share of proposals that were accepted."""
    seconds_left: float | None = None
    detail: str | None = None
    """A sentence about a stage that is out of the ordinary."""
