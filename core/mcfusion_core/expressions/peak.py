"""Where a closed-form density peaks, and how wide it is there, at any scale.

This only chooses coordinates. A poor choice costs time, and no bound depends on it.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from mcfusion_core.errors import Improper, InvalidInput
from mcfusion_core.expressions.density import Density
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening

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
    mode = _climb(density)
    precision = -density.expand(mode).hessian
    axes = np.eye(len(names)) if loose_names(precision, names) else whitening(precision, names)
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


@np.errstate(all="ignore")
def _climb(density: Density) -> Vector:
    z, height = _centre(density), -math.inf
    d = len(z)
    steps = np.concatenate([[0.0], _STEPS, -_STEPS])
    for _ in range(_ROUNDS):
        directions = np.vstack([_newton_step(density, z), np.eye(d), np.ones(d)])
        candidates = (z + steps[:, None, None] * directions).reshape(-1, d)
        heights = density.at_least(candidates)
        best = int(heights.argmax())
        if heights[best] == -math.inf:
            raise undefined_at(density, z)
        z, gain, height = candidates[best], heights[best] - height, heights[best]
        if np.abs(z).max() >= _STEPS[-1] or height > 1e300:
            name = density.space.names[np.abs(z).argmax()]
            raise Improper(f"cannot be normalised, since it grows without limit in {name}")
        if gain < 1e-9:
            break
    return z


def _newton_step(density: Density, z: Vector) -> Vector:
    """Uphill even where the density is not concave."""
    _, gradient, hessian = density.expand(z)
    scale = np.sqrt(np.abs(np.diag(hessian)))
    scaled = hessian / np.outer(scale, scale)
    if not (np.isfinite(scaled).all() and np.isfinite(gradient).all()):
        return np.zeros_like(z)
    values, vectors = np.linalg.eigh(scaled)
    step: Vector = vectors @ (vectors.T @ (gradient / scale) / (np.abs(values) + 1e-14)) / scale
    return step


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
