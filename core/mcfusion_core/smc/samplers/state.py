"""Everything that one stage of `smc` hands to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcfusion_core.numerics.arrays import IndexMatrix, Matrix, Vector
from mcfusion_core.runtime.events import Checkpoint

WEIGHTS_KEPT = 20_000
"""Importance weights that a checkpoint keeps, for the evidence and Pareto k."""


@dataclass
class State:
    """A stage replaces its arrays and never writes into them, since checkpoints share them."""

    z: Matrix
    """The particles, of shape (n, d), on the unconstrained scale or as normal scores."""
    log_densities: Vector
    lineage: IndexMatrix
    """Each particle's ancestor before each resampling."""
    fitted: Matrix
    """The table of the mixture that was last fitted to the particles."""
    sums: Matrix
    """Of each particle's draws so far, less `centre` and over `unit`, on the user's scale."""
    squares: Vector
    centre: Vector
    unit: Vector
    first_spread: Vector
    """Of the particles after the first stage of burn-in."""
    importance_log_weights: Vector
    """The log weights of the first independence proposals since tuning ended."""
    beta: float = 0.0
    log_evidence: float = 0.0
    evidence_variance: float = 0.0
    independence_share: float = 0.5
    pcn_step: float = 0.5
    burn_in_stages: int = 0
    """Stages at β = 1 before the first draw."""
    steps: int = 0
    """Between two draws of one particle. It is 0 until tuning has ended."""
    autocorrelation: float = 0.0
    """The correlation that is left after that many steps."""
    drift: float = 0.0
    """How far the population moved in the last burn-in stage, in standard errors."""
    leapfrog_step: float = 0.0
    """Of the Hamiltonian moves, in standard deviations. It is 0 where there are none."""

    def checkpoint(self) -> Checkpoint:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    @staticmethod
    def restore(checkpoint: Checkpoint) -> State:
        """Only the build that wrote a checkpoint is given it back."""
        fields: dict[str, Any] = {key: x if x.ndim else x.item() for key, x in checkpoint.items()}
        return State(**fields)
