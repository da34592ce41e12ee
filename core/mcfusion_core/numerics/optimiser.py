"""Climbing a log density in any units: damped Newton steps, by derivatives or by differences.

`ascend` only yields the points that it visits. What counts as a mode, and what it means that there
is none, is for its caller to say.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening

NEAR = 0.1
"""The decrement within which the error of differences may keep a search from coming nearer."""
MAX_DIFFERENCED_DIMENSION = 12
"""Up to this many parameters, differences are cheap, and unlike a Hessian they detect kinks."""

_STEP_SIZES: Vector = np.exp2(np.arange(3.0, -17.0, -1.0))
# In standard deviations.
_DIFFERENCE_STEP = 0.25
_PAIRS_AT_ONCE = 4096
# Multiples of the current guess at a standard deviation that one round tries.
_SCALE_GRID = 2.0 ** np.arange(-2, 3)
_MAX_SCALE_ROUNDS = 50


class Objective(Protocol):
    def log_density(self, z: Matrix) -> Vector:
        """At points of shape (..., d). It is −∞ wherever it cannot be computed."""

    def expand(self, z: Vector) -> Expansion | None:
        """None if the derivatives are to be found by differences."""
        return None

    @property
    def has_gradient(self) -> bool:
        return False

    def gradient(self, z: Matrix) -> Matrix:
        return np.full_like(z, np.nan)


class Iterate(NamedTuple):
    frame: Frame
    """The point, and axes that whiten the Hessian there if it is `concave`."""
    local: Expansion
    """Along the parameters if the objective gave it, and otherwise along the axes differenced."""
    step: Vector
    """Newton's, turned uphill. It is zero where the derivatives are not finite."""
    decrement: float
    """The squared length of that step, in standard deviations."""
    concave: bool

    @property
    def log_laplace(self) -> float:
        """The log mass under the quadratic, if it is concave."""
        peak = self.local.value + self.decrement / 2
        return peak + self.frame.log_volume + len(self.step) / 2 * math.log(2 * math.pi)


Move = tuple[Vector, float | Expansion]
"""The next point, with its log density, or its expansion if that is known."""


def line_search(objective: Objective, here: Iterate) -> Move | None:
    """The whole step if it gains what a normal would, or else its best multiple, if any gains."""
    points = (here.frame.origin + here.step)[None]
    heights = objective.log_density(points)
    if here.decrement > NEAR and not 0.3 < (heights[0] - here.local.value) / here.decrement < 0.6:
        points = here.frame.origin + _STEP_SIZES[:, None] * here.step
        heights = objective.log_density(points)
    best = heights.argmax()
    return (points[best], float(heights[best])) if heights[best] > here.local.value else None


def ascend(
    objective: Objective,
    start: Frame,
    steps: int,
    search: Callable[[Iterate], Move | None] | None = None,
) -> Iterator[Iterate]:
    """From the origin of `start`, whose axes are a guess, until `search` finds nothing higher."""
    yield (here := _iterate(objective, start, None, whitened=False))
    for _ in range(steps):
        if (move := search(here) if search else line_search(objective, here)) is None:
            return
        yield (here := _iterate(objective, Frame(move[0], here.frame.basis), move[1], here.concave))


@np.errstate(all="ignore")
def _iterate(
    objective: Objective, frame: Frame, known: float | Expansion | None, whitened: bool
) -> Iterate:
    point, axes = frame.origin, np.eye(len(frame.origin))
    if (local := known if isinstance(known, Expansion) else objective.expand(point)) is None:
        height = known if isinstance(known, float) else float(objective.log_density(point[None])[0])
        axes, local = _by_differences(objective, frame, height, whitened)
    _, gradient, hessian = local
    if not np.isfinite(gradient + hessian).all():
        return Iterate(Frame(point, axes), local, np.zeros_like(point), np.inf, concave=False)
    if loose_names(-hessian, names := ["?"] * len(point)):
        step = _uphill(gradient, hessian)
        return Iterate(Frame(point, axes), local, axes @ step, float(step @ gradient), False)
    root = whitening(-hessian, names)
    basis, slopes = axes @ root, gradient @ root
    return Iterate(Frame(point, basis), local, basis @ slopes, float(slopes @ slopes), True)


def _uphill(gradient: Vector, hessian: Matrix) -> Vector:
    """Newton's step with every curvature taken in size alone, in any units."""
    scale = np.sqrt(np.abs(np.diag(hessian))) + 1e-150
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian / np.outer(scale, scale)))
    step: Vector = axes @ (gradient / scale @ axes / (np.abs(curvatures) + 1e-14)) / scale
    return step


def _by_differences(
    objective: Objective, frame: Frame, height: float, whitened: bool
) -> tuple[Matrix, Expansion]:
    """Axes that are about a standard deviation long, and the expansion along them.

    Axes that `whitened` the last step usually still are, so they are tried as they stand. In many
    dimensions they are not, since scaling then costs little beside the differences.
    """
    if whitened and len(frame.origin) <= MAX_DIFFERENCED_DIMENSION:
        local = expand_along(objective, frame, height)
        if local.gradient.any() and (np.abs(np.log(-np.diag(local.hessian))) < 1).all():
            return frame.basis, local
    axes = frame.basis * local_scales(objective, frame.origin, height, frame.basis.T)[0]
    return axes, expand_along(objective, Frame(frame.origin, axes), height)


def expand_along(objective: Objective, frame: Frame, height: float) -> Expansion:
    """By differences along axes of about a standard deviation. At a wall it is a peak's."""
    d, axes = len(frame.origin), _DIFFERENCE_STEP * frame.basis.T
    if d > MAX_DIFFERENCED_DIMENSION and objective.has_gradient:
        points = frame.origin + np.vstack([0 * axes[0], axes, -axes])
        if np.isfinite(slopes := objective.gradient(points) @ frame.basis).all():
            half = (slopes[1 : d + 1] - slopes[d + 1 :]) / (4 * _DIFFERENCE_STEP)
            return Expansion(height, slopes[0], half + half.T)
    local = differences(objective.log_density, frame)
    return local if np.isfinite(local.hessian).all() else Expansion(height, np.zeros(d), -np.eye(d))


@np.errstate(all="ignore")
def differences(
    log_density: Callable[[Matrix], Vector], frame: Frame, step: float = _DIFFERENCE_STEP
) -> Expansion:
    """In the frame's coordinates, by central differences. In a few dimensions it is one call."""
    d, axes = len(frame.origin), step * frame.basis.T
    i, j = np.nonzero(np.tri(d, k=-1, dtype=bool).T)

    def sides(offsets: Matrix) -> Matrix:
        return log_density(frame.origin + np.vstack([offsets, -offsets])).reshape(2, -1)

    def crossing(first: int) -> Matrix:
        a, b = axes[i[first : first + _PAIRS_AT_ONCE]], axes[j[first : first + _PAIRS_AT_ONCE]]
        return np.vstack([a + b, a - b]) / 2

    values = sides(np.vstack([0 * axes[0], axes, crossing(0)]))
    height = float(values[0, 0])
    straight, pairs = np.split(values[:, 1:] - height, [d], axis=1)
    rest = (sides(crossing(k)) - height for k in range(_PAIRS_AT_ONCE, len(i), _PAIRS_AT_ONCE))
    along, across = np.hstack([part.sum(0).reshape(2, -1) for part in (pairs, *rest)])
    hessian = np.diag(straight.sum(0))
    hessian[i, j] = hessian[j, i] = along - across
    return Expansion(height, (straight[0] - straight[1]) / (2 * step), hessian / step**2)


@np.errstate(all="ignore")
def local_scales(
    objective: Objective, point: Vector, log_density: float, axes: Matrix
) -> tuple[Vector, Mask]:
    """The multiple of each row of `axes` at which the second difference is 1, and where none is.

    That is a normal's standard deviation, and on a straight slope the distance to the next bend.
    """
    goal, d = max(1.0, 1e-10 * abs(log_density)), len(axes)
    found, centre, pending = np.ones(d), np.ones(d), np.arange(d)
    for _ in range(_MAX_SCALE_ROUNDS):
        steps = centre[pending, None] * _SCALE_GRID
        offsets = steps[:, :, None] * axes[pending, None]
        sides = objective.log_density(np.array([point + offsets, point - offsets]))
        bends = np.abs(sides.sum(0) - 2 * log_density)
        # Far along a straight slope, rounding error alone would pass for a bend.
        over = bends >= np.maximum(goal, 1e-13 * np.abs(sides).min(0))
        first, rows = over.argmax(1), np.arange(len(pending))
        low, high = bends[rows, first - 1], bends[rows, first]
        share = np.nan_to_num(np.log(goal / low) / np.log(high / low), nan=0.5).clip(0, 1)
        unbracketed = np.where(over[:, 0], steps[:, 0], 1.0)
        found[pending] = np.where(first > 0, steps[rows, first - 1] * 2**share, unbracketed)
        centre[pending] *= np.where(
            over[:, 0], _SCALE_GRID[0] / _SCALE_GRID[-1], _SCALE_GRID[-1] / _SCALE_GRID[0]
        )
        if not len(pending := pending[first == 0]):
            break
    return found, np.isin(np.arange(d), pending)
