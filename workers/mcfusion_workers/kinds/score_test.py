"""Stein's test of whether draws come from a density that is known only up to a constant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space
from mcfusion_core.text import quoted

_MOST_DRAWS = 5_000
# Standard errors. Chance gets this far about once in 500 million comparisons.
_CLEAR = 6.0
_STEP = 1e-4


@np.errstate(all="ignore")
def mismatch(log_density: Callable[[Matrix], Vector], space: Space, x: Matrix) -> str | None:
    """Why these independent draws cannot be from the density, or None if they may be.

    On the whole line E[g · ∂ log p + ∂g] = 0 for every smooth, bounded g. The functions here feel
    location, scale, skewness, tails and correlation, but not the weights of separate modes.
    """
    z = space.unconstrain(x[:_MOST_DRAWS])
    z = z[np.isfinite(z).all(1)]

    def height(points: Matrix) -> Vector:
        values = log_density(space.constrain(points))
        total: Vector = values + np.log(np.abs(space.slopes(points)[0])).sum(1)
        return total

    if (impossible := ~np.isfinite(height(z))).any():
        return f"it is zero or undefined at the draw {space.show(z[impossible])}"
    low, middle, high = np.quantile(z, [0.16, 0.5, 0.84], axis=0)
    unit = (high - low) / 2
    scores = np.column_stack([height(z + h) - height(z - h) for h in np.diag(_STEP * unit)])
    scores, u = np.nan_to_num(scores / (2 * _STEP), posinf=0, neginf=0), (z - middle) / unit
    bell, bent = np.exp(-(u**2) / 4), np.tanh(u)
    worst = np.zeros(space.dimension)
    for power in range(4):
        terms = bell * (u**power * (scores - u / 2) + power * u ** max(power - 1, 0))
        worst = np.fmax(worst, np.abs(terms.sum(0)) / np.sqrt((terms**2).sum(0)))
    crossed = np.abs(bent.T @ scores) / np.sqrt(bent.T**2 @ scores**2)
    np.fill_diagonal(crossed, 0)
    worst = np.fmax(worst, np.nan_to_num(crossed).max(0))
    if worst.max() < _CLEAR:
        return None
    name = quoted(space.names[worst.argmax()])
    return f"a score test in {name} is off by {worst.max():.0f} standard errors"
