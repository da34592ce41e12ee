"""The quick way to a mode, where the density is smooth and well rounded."""

from __future__ import annotations

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening
from mcfusion_core.smc.search.modes import Mode, differences, find_mode, local_scales
from mcfusion_core.smc.target import Target

_MAX_ITERATIONS = 30
_STEP_SIZES: Vector = np.exp2(np.arange(3.0, -17.0, -1.0))
# Squared distances from the mode, in standard deviations: at which the search has arrived, and at
# which the error of differences may keep it from coming nearer.
_ARRIVED, _NEAR = 2e-3, 0.1
# A normal's second difference over one standard deviation is 1. Outside this range the Hessian has
# missed a kink, a plateau or a wall.
_LEAST_DIFFERENCE, _MOST_DIFFERENCE = 0.4, 6.0
# Axes are scaled afresh if a curvature along them is further from 1 than this, in logs; and always
# in more dimensions than this, where that costs little beside the differences.
_SCALE_ERROR, _MAX_UNSCALED_DIMENSION = 1.0, 12


def nearest_mode(target: Target, start: Frame, floor: float = -np.inf) -> Mode:
    """By Newton's method if that works, and otherwise by `find_mode`."""
    return _newton_mode(target, start) or find_mode(target, start, floor)


@np.errstate(all="ignore")
def _newton_mode(target: Target, start: Frame) -> Mode | None:
    point, axes = start.origin, start.basis
    height, concave = float(target.log_density(point[None])[0]), False
    for _ in range(_MAX_ITERATIONS):
        if local := target.expand(point):
            axes, gradient, hessian = np.eye(len(point)), local.gradient, local.hessian
        else:
            axes, gradient, hessian = _by_differences(target, Frame(point, axes), height, concave)
        if not np.isfinite(gradient + hessian).all():
            return None
        direction = _uphill(gradient, hessian)
        step, distance = axes @ direction, float(direction @ gradient)
        if concave := not loose_names(-hessian, target.names):
            axes = axes @ whitening(-hessian, target.names)
        if distance < _ARRIVED:
            break
        heights, sizes = target.log_density((point + step)[None]), np.ones(1)
        if distance > _NEAR and not 0.3 < (heights[0] - height) / distance < 0.6:
            heights, sizes = target.log_density(point + _STEP_SIZES[:, None] * step), _STEP_SIZES
        if heights.max() > height:
            point, height = point + sizes[heights.argmax()] * step, float(heights.max())
        elif distance > _NEAR:
            return None
        else:
            break
    else:
        return None
    if not concave:
        return None
    if not (target.is_log_concave and target.held_by_priors.all()):
        sides = target.log_density(np.array([point + axes.T, point - axes.T]))
        seconds = 2 * height - sides.sum(0)
        if not ((seconds > _LEAST_DIFFERENCE) & (seconds < _MOST_DIFFERENCE)).all():
            return None
    return Mode(Frame(point, axes), height, step, flat=False)


def _by_differences(
    target: Target, frame: Frame, height: float, whitened: bool
) -> tuple[Matrix, Vector, Matrix]:
    """Axes that are about a standard deviation long, and the gradient and Hessian along them.

    Axes that `whitened` the last step usually still are, so they are tried as they stand.
    """
    if whitened and len(frame.origin) <= _MAX_UNSCALED_DIMENSION:
        gradient, hessian = differences(target, frame, height)
        # A gradient of zero is what differences give at a wall.
        if gradient.any() and (np.abs(np.log(-np.diag(hessian))) < _SCALE_ERROR).all():
            return frame.basis, gradient, hessian
    axes = frame.basis * local_scales(target, frame.origin, height, frame.basis.T)[0]
    return axes, *differences(target, Frame(frame.origin, axes), height)


def _uphill(gradient: Vector, hessian: Matrix) -> Vector:
    """Newton's step with every curvature taken in size alone, in any units."""
    scale = np.sqrt(np.abs(np.diag(hessian))) + 1e-150
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian / np.outer(scale, scale)))
    step: Vector = axes @ (gradient / scale @ axes / (np.abs(curvatures) + 1e-14)) / scale
    return step
