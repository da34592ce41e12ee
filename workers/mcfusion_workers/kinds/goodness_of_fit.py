"""Tests of whether draws come from a density that is known only up to a constant."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Symbolic, jacobian
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import quoted

_AT_ONCE = 20_000
# Standard errors. Chance gets this far about once in 500 million comparisons.
_CLEAR_SCORE = 6.0
_STEP = 1e-4
_EXACT_DRAWS = 100_000
_LEVELS = np.array([0.001, 0.003, 0.01, 0.03, *np.arange(1, 10) / 10, 0.97, 0.99, 0.997, 0.999])
# Standard errors, with room for what thinning leaves of the autocorrelation.
_CLEAR_SHARE = 7.0


@np.errstate(all="ignore")
def mismatch(
    log_density: Callable[[Matrix], Vector],
    space: Space,
    x: Matrix,
    weights: Vector | None = None,
    spacing: float = 1.0,
) -> str | None:
    """Why these draws cannot be from the density, by Stein's score test, or None if they may be.

    On the whole line E[g · ∂ log p + ∂g] = 0 for every smooth, bounded g. The functions here feel
    location, scale, skewness, tails and correlation, but not the weights of separate modes.
    `spacing` is the draws' autocorrelation time.
    """
    z, weights = space.unconstrain(x), np.ones(len(x)) if weights is None else weights
    kept = np.isfinite(z).all(1) & (weights > 1e-12)
    z, weights = z[kept], weights[kept]

    def height(points: Matrix) -> Vector:
        values = log_density(space.constrain(points))
        total: Vector = values + np.log(np.abs(space.slopes(points)[0])).sum(1)
        return total

    low, middle, high = np.quantile(
        z, [0.16, 0.5, 0.84], axis=0, weights=weights, method="inverted_cdf"
    )
    unit, d = (high - low) / 2, space.dimension
    # A row for each of four powers, then one for each other parameter.
    sums, squares = np.zeros((2, 4 + d, d))
    for first in range(0, len(z), _AT_ONCE):
        part, weight = z[first : first + _AT_ONCE], weights[first : first + _AT_ONCE, None]
        if (impossible := ~np.isfinite(height(part))).any():
            return f"it is zero or undefined at the draw {space.show(part[impossible])}"
        steps = np.diag(_STEP * unit)
        scores = np.column_stack([height(part + h) - height(part - h) for h in steps])
        scores, u = np.nan_to_num(scores / (2 * _STEP), posinf=0, neginf=0), (part - middle) / unit
        bell, bent = weight * np.exp(-(u**2) / 4), weight * np.tanh(u)
        for power in range(4):
            terms = bell * (u**power * (scores - u / 2) + power * u ** max(power - 1, 0))
            sums[power] += terms.sum(0)
            squares[power] += (terms**2).sum(0)
        sums[4:] += bent.T @ scores
        squares[4:] += bent.T**2 @ scores**2
    np.fill_diagonal(sums[4:], 0)
    worst = np.nan_to_num(np.abs(sums) / np.sqrt(squares * spacing)).max(0)
    if worst.max() < _CLEAR_SCORE:
        return None
    name = quoted(space.names[worst.argmax()])
    return f"a score test in {name} is off by {worst.max():.0f} standard errors"


def uneven_coverage(expression: Symbolic, space: Space, supply: Matrix, reach: int) -> str | None:
    """How the draws differ from exact ones, in parameters of which at most `reach` are tied."""
    for columns, block in Density.sum([expression.on(space), jacobian(space)]).blocks():
        if block.is_quadratic or len(columns) > reach:
            continue
        try:
            z = BoxSampler.of(block).draw(_EXACT_DRAWS, Stream(0).generator())
        except InvalidInput:
            continue
        marks = np.quantile(block.space.constrain(z), _LEVELS, axis=0)
        shares = np.array([(supply[:, columns] < mark).mean(0) for mark in marks])
        # On this scale a proportion has the variance 1 / n, however small it is.
        gaps = 2 * np.abs(np.arcsin(np.sqrt(shares)) - np.arcsin(np.sqrt(_LEVELS))[:, None])
        if gaps.max() > _CLEAR_SHARE * np.sqrt(1 / len(supply) + 1 / _EXACT_DRAWS):
            level, j = np.unravel_index(gaps.argmax(), gaps.shape)
            return (
                f"has {shares[level, j]:.1%} of its draws of {quoted(block.space.names[j])} below "
                f"{marks[level, j]:.3g}, where its log_density has {_LEVELS[level]:.1%}"
            )
    return None
