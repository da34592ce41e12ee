"""Everything that one stage of `smc` hands to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfusion_core.numerics.arrays import IndexMatrix, Matrix, Vector
from mcfusion_core.runtime.events import Checkpoint


@dataclass(frozen=True)
class State:
    z: Matrix
    heights: Vector
    lineage: IndexMatrix
    """Each particle's ancestor before each resampling."""
    fitted: Matrix
    """The table of the mixture that was last fitted to the particles."""
    sums: Matrix
    """Of each particle's draws so far, less `centre` and over `unit`, on the user's scale."""
    squares: Vector
    centre: Vector
    unit: Vector
    leaps: Vector
    """The log weights of the first independent proposals since tuning ended."""
    beta: float = 0.0
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    leap_share: float = 0.5
    nudge_size: float = 0.5
    settlings: int = 0
    """Stages at β = 1 before the first draw."""
    steps: int = 0
    """Between two draws of one particle. It is 0 until tuning has ended."""
    memory: float = 0.0
    """The correlation that is left after that many steps."""
    drift: float = 0.0
    """How far the population moved in its last settling, in standard errors."""

    def checkpoint(self) -> Checkpoint:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @staticmethod
    def restore(checkpoint: Checkpoint) -> State:
        fields: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in checkpoint.items()}
        return State(**fields)
