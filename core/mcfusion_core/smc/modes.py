"""From a point to the nearest heap of mass, in any units and with no need of derivatives.

The climb watches the mass, the density times the local volume, because a peak may hold none: the
density of a hierarchical model grows without limit down a funnel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.target import Target

_ROUNDS = 100
_RUNGS = 2.0 ** np.arange(-2, 3)
_LADDER: Vector = np.exp2(np.arange(-8.0, 9.0))
_DIFFERENCE = 0.25
# Up to this many parameters, differences are cheap, and unlike a Hessian they feel kinks.
_MOST_DIFFERENCED = 12
# A stride is this many widths along a shelf, and so many of them mean that it has no end.
_STRIDE, _MOST_STRIDES = 8.0, 10
# A ridge that is this much longer than it is wide is flat but for rounding error.
_FLAT = 1e11
_UNBOUNDED = 1e30
_WORTHWHILE = 0.05


@dataclass(frozen=True)
class Mode:
    frame: Frame
    height: float
    uphill: Vector
    """Newton's step."""
    level: bool
    """Some axis showed no curvature at any distance."""

    @property
    def log_mass(self) -> float:
        return self.height + self.frame.log_volume


@np.errstate(all="ignore")
def climb(target: Target, start: Frame, floor: float = -np.inf) -> Mode:
    """The density must be positive at the origin of `start`, whose basis is a first guess.

    Below the log mass `floor`, a shelf or a ridge is a far tail and no sign of an improper density.
    """
    trail, strides, d = [survey(target, start)], 0, len(start.origin)
    for _ in range(_ROUNDS):
        here, most = trail[-1], max(one.log_mass for one in trail)
        if (ridge := _ridge(here.frame)).any():
            if here.log_mass > floor:
                raise no_end(target, ridge, np.eye(d))
            break
        for point, stride in _next_points(target, here):
            there = survey(target, Frame(point, here.frame.basis))
            rise = there.height - here.height
            higher = rise > _WORTHWHILE and there.log_mass > most - 3 - 2 * d
            if higher or (there.log_mass > most + _WORTHWHILE and not here.level):
                strides += stride and rise < 1
                break
        else:
            break
        if strides > _MOST_STRIDES or there.height > _UNBOUNDED:
            if there.log_mass > floor:
                raise no_end(target, there.frame.origin - here.frame.origin, start.basis)
            break
        trail.append(there)
    return next(one for one in reversed(trail) if one.log_mass >= most - 1 - d / 2)


def no_end(target: Target, direction: Vector, basis: Matrix) -> Improper:
    """Names the parameters that take part in a direction, each measured in its own width."""
    shares = np.abs(direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
    names = ", ".join(np.array(target.names)[shares >= 1e-2 * shares.max()])
    return Improper(f"cannot be normalised, since it does not fall away fast enough in {names}")


@np.errstate(all="ignore")
def widths(target: Target, point: Vector, height: float, axes: Matrix) -> tuple[Vector, Mask]:
    """The multiple of each row of `axes` at which the second difference is 1, and where none is.

    That is a normal's standard deviation, and on a straight slope the distance to the next bend.
    """
    goal, d = max(1.0, 1e-10 * abs(height)), len(axes)
    found, centre, pending = np.ones(d), np.ones(d), np.arange(d)
    for _ in range(50):
        steps = centre[pending, None] * _RUNGS
        offsets = steps[:, :, None] * axes[pending, None]
        sides = target.heights(np.array([point + offsets, point - offsets]))
        bends = np.abs(sides.sum(0) - 2 * height)
        # Far along a straight slope, rounding error alone would pass for a bend.
        over = bends >= np.maximum(goal, 1e-13 * np.abs(sides).min(0))
        first, rows = over.argmax(1), np.arange(len(pending))
        low, high = bends[rows, first - 1], bends[rows, first]
        share = np.nan_to_num(np.log(goal / low) / np.log(high / low), nan=0.5).clip(0, 1)
        found[pending] = np.where(first > 0, steps[rows, first - 1] * 2**share, 1.0)
        centre[pending] *= np.where(over[:, 0], _RUNGS[0] / _RUNGS[-1], _RUNGS[-1] / _RUNGS[0])
        if not len(pending := pending[first == 0]):
            break
    return found, np.isin(np.arange(d), pending)


@np.errstate(all="ignore")
def survey(target: Target, guess: Frame) -> Mode:
    """The density's shape around a point."""
    point, height = guess.origin, float(target.heights(guess.origin[None])[0])
    basis = guess.basis * widths(target, point, height, guess.basis.T)[0]
    gradient, hessian = _slopes(target, Frame(point, basis), height)
    # Without its rounding error, which would turn axes that are as good as any.
    curvatures, axes = np.linalg.eigh(np.where(np.abs(hessian) > 1e-7, hessian, 0))
    # Taken in size alone, so that the step is uphill where the density is not concave.
    curvatures = np.where(np.abs(curvatures) > 1e-8, np.abs(curvatures), 1e-8)
    uphill = basis @ axes @ (gradient @ axes / curvatures)
    basis = basis @ axes / np.sqrt(np.maximum(curvatures, 1e-2))
    scales, level = widths(target, point, height, basis.T)
    return Mode(Frame(point, basis * scales), height, uphill, bool(level.any()))


def _slopes(target: Target, frame: Frame, height: float) -> tuple[Vector, Matrix]:
    """The gradient and the Hessian in the frame's coordinates."""
    d = len(frame.origin)
    if d > _MOST_DIFFERENCED and (local := target.expand(frame.origin)):
        _, gradient, hessian = local
        gradient, hessian = gradient @ frame.basis, frame.basis.T @ hessian @ frame.basis
        # The widths put the diagonal near 1, unless there is a kink that the Hessian misses.
        if np.isfinite(gradient + hessian).all() and np.abs(np.diag(hessian)).min() > 0.1:
            return gradient, hessian
    axes, (i, j) = _DIFFERENCE * frame.basis.T, np.triu_indices(d, 1)

    def sides(offsets: Matrix) -> Matrix:
        return target.heights(np.array([frame.origin + offsets, frame.origin - offsets])) - height

    straight = sides(axes)
    hessian = np.diag(straight.sum(0))
    for first in range(0, len(i), 4096):
        a, b = i[first : first + 4096], j[first : first + 4096]
        along, across = sides(np.array([axes[a] + axes[b], axes[a] - axes[b]]) / 2).sum(0)
        hessian[a, b] = hessian[b, a] = along - across
    gradient = (straight[0] - straight[1]) / (2 * _DIFFERENCE)
    if not np.isfinite(hessian).all():
        return np.zeros(d), -np.eye(d)
    return gradient, hessian / _DIFFERENCE**2


def _next_points(target: Target, here: Mode) -> Iterator[tuple[Vector, bool]]:
    """Places to try, the most hopeful first, each with whether it is a stride along a shelf."""
    point, axes = here.frame.origin, here.frame.basis.T
    rays, ways = np.vstack([axes, -axes]), [here.uphill]
    own = np.diag(1 / np.linalg.norm(np.linalg.pinv(here.frame.basis, rcond=1e-300), axis=0))
    # Newton's step is lost among kinks, where each axis searched by itself is not.
    for searched in (rays, np.vstack([own, -own])):
        steps, gains = _best_steps(target, here, searched, _LADDER[6:13])
        ways += [steps[gains > 0].sum(0), steps[gains.argmax()]]
    steps, gains = _best_steps(target, here, np.array(ways), _LADDER)
    if gains.max() > _WORTHWHILE:
        yield from ((point + share * steps[gains.argmax()], False) for share in (1, 1 / 4, 1 / 32))
    ends = target.heights(point + _STRIDE * rays)
    if ends.max() > here.height - 1:
        yield point + _STRIDE * rays[ends.argmax()], True
    yield point, False  # A second survey improves the axes of a narrow ridge.


def _best_steps(target: Target, here: Mode, rays: Matrix, ladder: Vector) -> tuple[Matrix, Vector]:
    """Up to the first fall on each ray, so that the climb stays with its own mode."""
    offsets = rays[:, None] * ladder[:, None]
    gains = target.heights(here.frame.origin + offsets) - here.height
    fallen = gains < np.maximum.accumulate(gains, axis=1) - max(0.01, 1e-12 * abs(here.height))
    gains[np.logical_or.accumulate(fallen, axis=1)] = -np.inf
    # The nearest point that is as good as any: a shelf has no best.
    best = (gains >= gains.max(1, keepdims=True) - 1e-3).argmax(1)
    return offsets[np.arange(len(rays)), best], gains.max(1)


def _ridge(frame: Frame) -> Vector:
    """1 for each parameter that takes part in a flat direction, and otherwise 0."""
    units = np.abs(frame.basis).max(1)
    # A parameter's width with the others free, over its width with them fixed.
    lengths = np.linalg.norm(np.linalg.pinv(frame.basis / units[:, None], rcond=1e-300), axis=0)
    ridge: Vector = (lengths > 1e-3 * lengths.max()) * float(lengths.max() > _FLAT)
    return ridge
