"""Whether draws cover all of their density. A score test cannot see a mode that they miss."""

from __future__ import annotations

import numpy as np

from mcfusion_core.errors import InvalidInput
from mcfusion_core.expressions.boxes import BoxSampler
from mcfusion_core.expressions.density import Density
from mcfusion_core.expressions.expression import Symbolic, jacobian
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.text import quoted

_EXACT_DRAWS = 100_000
_LEVELS = np.array([0.001, 0.003, 0.01, 0.03, *np.arange(1, 10) / 10, 0.97, 0.99, 0.997, 0.999])
# Standard errors, with room for what thinning leaves of the autocorrelation.
_CLEAR = 7.0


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
        if gaps.max() > _CLEAR * np.sqrt(1 / len(supply) + 1 / _EXACT_DRAWS):
            level, j = np.unravel_index(gaps.argmax(), gaps.shape)
            return (
                f"has {shares[level, j]:.1%} of its draws of {quoted(block.space.names[j])} below "
                f"{marks[level, j]:.3g}, where its log_density has {_LEVELS[level]:.1%}"
            )
    return None
