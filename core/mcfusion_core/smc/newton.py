"""The quick way to a mode, where there is a Hessian and the density is smooth and well rounded."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening
from mcfusion_core.smc.modes import Mode, find_mode
from mcfusion_core.smc.target import Target

_MAX_ITERATIONS = 40
_STEP_SIZES: Vector = np.exp2(np.arange(3.0, -21.0, -1.0))
# The squared distance from the mode, in standard deviations, at which the search has arrived.
_ARRIVED = 1e-4
# A normal's second difference over one standard deviation is 1. Outside this range the Hessian has
# missed a kink, a plateau or a wall.
_LEAST_DIFFERENCE, _MOST_DIFFERENCE = 0.4, 6.0


def nearest_mode(target: Target, start: Frame, floor: float = -np.inf) -> Mode:
    """By Newton's method if that works, and otherwise by `find_mode`."""
    return _newton_mode(target, start.origin) or find_mode(target, start, floor)


@np.errstate(all="ignore")
def _newton_mode(target: Target, point: Vector) -> Mode | None:
    height = float(target.log_density(point[None])[0])
    for _ in range(_MAX_ITERATIONS):
        local = target.expand(point)
        if local is None or not np.isfinite(local.gradient + local.hessian).all():
            return None
        if (step := _uphill(local)) @ local.gradient < _ARRIVED:
            break
        heights, sizes = target.log_density((point + step)[None]), np.ones(1)
        if not 0.3 < (heights[0] - height) / (step @ local.gradient) < 0.6:
            heights, sizes = target.log_density(point + _STEP_SIZES[:, None] * step), _STEP_SIZES
        if not heights.max() > height:
            return None
        point, height = point + sizes[heights.argmax()] * step, float(heights.max())
    else:
        return None
    if loose_names(-local.hessian, target.names):
        return None
    frame = Frame(point, whitening(-local.hessian, target.names))
    if not (target.is_log_concave and target.held_by_priors.all()):
        sides = target.log_density(np.array([point + frame.basis.T, point - frame.basis.T]))
        differences = 2 * height - sides.sum(0)
        if not ((differences > _LEAST_DIFFERENCE) & (differences < _MOST_DIFFERENCE)).all():
            return None
    return Mode(frame, height, step, flat=False)


def _uphill(local: Expansion) -> Vector:
    """Newton's step with every curvature taken in size alone, in any units."""
    scale = np.sqrt(np.abs(np.diag(local.hessian))) + 1e-150
    scaled: Matrix = local.hessian / np.outer(scale, scale)
    curvatures, axes = np.linalg.eigh(scaled)
    step: Vector = axes @ (local.gradient / scale @ axes / (np.abs(curvatures) + 1e-14)) / scale
    return step
