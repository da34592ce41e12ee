"""What importance sampling hands from one batch to the next, for its diagnostics alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.runtime.events import Checkpoint
from mcfusion_core.smc.samplers.state import WEIGHTS_KEPT

# The first draws are kept for judging their tails, up to so many rows and values.
_ROWS_KEPT, _VALUES_KEPT = 2_000, 100_000


@dataclass(frozen=True)
class Tally:
    centre: Vector
    unit: Vector
    """Draws are measured from `centre` in these units, on the user's scale."""
    sums: Matrix
    """Rows of Σ k, Σ k·x, Σ k·x², and the same with k², over proposals with k copies each."""
    first_draws: Matrix
    """Distinct ones, on the unconstrained scale."""
    log_weights: Vector
    """Of the first proposals."""

    @staticmethod
    def empty(centre: Vector, unit: Vector) -> Tally:
        d = len(centre)
        return Tally(centre, unit, np.zeros((6, d)), np.empty((0, d)), np.empty(0))

    def after(self, z: Matrix, x: Matrix, copies: Indices, log_weights: Vector) -> Tally:
        """`z` and `x` are the distinct draws, on both scales. The weights are of all proposals."""
        scaled, k = (x - self.centre) / self.unit, copies.astype(float)
        powers = (np.ones_like(scaled), scaled, scaled**2)
        rows = min(_ROWS_KEPT, _VALUES_KEPT // len(self.centre))
        return replace(
            self,
            sums=self.sums + np.array([factor @ power for factor in (k, k**2) for power in powers]),
            first_draws=np.concatenate([self.first_draws, z[:rows]])[:rows],
            log_weights=np.concatenate([self.log_weights, log_weights])[:WEIGHTS_KEPT],
        )

    @np.errstate(all="ignore")
    def effective_sizes(self) -> Vector:
        """The copies of one proposal are a cluster, and clusters are independent."""
        count, total, squares, k2, k2_total, k2_squares = self.sums
        mean = total / count
        between = k2_squares - 2 * mean * k2_total + mean**2 * k2
        inflation = np.nan_to_num(between / (squares - mean * total), nan=1.0, posinf=1.0)
        # One heavy cluster pulls the mean to itself, and so would hide its own effect.
        sizes: Vector = count / np.maximum(inflation, k2 / count)
        return sizes

    def checkpoint(self) -> Checkpoint:
        return dict(vars(self))
