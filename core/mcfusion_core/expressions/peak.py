"""Where a closed-form density peaks, and how wide it is there, at any scale.

This only chooses coordinates. A poor choice costs time, and no bound depends on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcfusion_core.errors import Improper, InvalidInput
from mcfusion_core.expressions.density import Density
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.optimiser import Iterate, Move, Objective, ascend
from mcfusion_core.numerics.whitening import Frame, whitening

_STEPS = 2.0 ** np.arange(-160, 161)
_ROUNDS = 100


@lru_cache(maxsize=1024)
def peak_frame(density: Density) -> Frame:
    """Centred on a mode, in units over which the log density falls by about a half."""
    names = density.space.names
    if density.is_quadratic:
        _, gradient, hessian = density.expand(centre := _centre(density))
        basis = whitening(-hessian, names)
        return Frame(centre + basis @ (basis.T @ gradient), basis)
    climb = _Climb(density)
    *_, last = ascend(climb, Frame(_centre(density), np.eye(len(names))), _ROUNDS, climb.search)
    mode, axes = last.frame.origin, last.frame.basis
    return Frame(mode, np.column_stack([axis * _width(density, mode, axis) for axis in axes.T]))


class OutsideDomain(InvalidInput):
    """An expression is undefined at a point, and not merely beyond floating point there."""


def undefined_at(density: Density, z: Matrix) -> InvalidInput:
    error = OutsideDomain if density.outside_domain(np.atleast_2d(z)[:1]) else InvalidInput
    return error(
        f"the log density is undefined at {density.space.show(z)}; "
        "give the parameter's bounds under `parameters`"
    )


def _centre(density: Density) -> Vector:
    quadratic = density.quadratic
    return np.zeros(density.space.dimension) if quadratic is None else quadratic.centre


@dataclass
class _Climb(Objective):
    density: Density

    def log_density(self, z: Matrix) -> Vector:
        return self.density.at_least(z)

    @np.errstate(all="ignore")
    def expand(self, z: Vector) -> Expansion:
        return self.density.expand(z)

    @np.errstate(all="ignore")
    def search(self, here: Iterate) -> Move | None:
        """At every scale, along Newton's step, each axis and the diagonal."""
        z, d = here.frame.origin, len(here.step)
        sizes = np.concatenate([[0.0], _STEPS, -_STEPS])[:, None, None]
        points = (z + sizes * np.vstack([here.step, np.eye(d), np.ones(d)])).reshape(-1, d)
        heights = self.log_density(points)
        best, height = points[heights.argmax()], float(heights.max())
        if height == -math.inf:
            raise undefined_at(self.density, z)
        if np.abs(best).max() >= _STEPS[-1] or height > 1e300:
            name = self.density.space.names[np.abs(best).argmax()]
            raise Improper(f"cannot be normalised, since it grows without limit in {name}")
        return (best, height) if height > heights[0] + 1e-9 else None


@np.errstate(all="ignore")
def _width(density: Density, mode: Vector, axis: Vector) -> float:
    level = density.log_density(mode[None])[0] - 0.5
    widths = []
    for side in (axis, -axis):
        points = mode + _STEPS[:, None] * side
        values = density.log_density(points)
        fallen = ~(values > level)
        if not fallen.any():
            shares = np.abs(axis) / np.abs(axis).max()
            names = ", ".join(np.array(density.space.names)[shares > 1e-3])
            raise Improper(f"cannot be normalised, since it does not fall away in {names}")
        first = fallen.argmax()
        if np.isnan(values[first]):
            raise undefined_at(density, points[first])
        widths.append(_STEPS[first] / math.sqrt(2))
    return float(np.mean(widths))
