"""Finding the mode nearest to a point, in any units and with no need of derivatives.

Where Newton's method fails, the search follows the mass, the density times the local volume, since
a peak may hold none: the density of a hierarchical model grows without limit down a funnel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.optimiser import (
    MAX_DIFFERENCED_DIMENSION,
    NEAR,
    ascend,
    expand_along,
    local_scales,
)
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.target import Target

_MAX_NEWTON_STEPS, _MAX_ITERATIONS = 30, 100
# The decrement at which Newton's method has arrived.
_ARRIVED = 2e-3
# A normal's second difference over one standard deviation is 1. Outside this range the Hessian has
# missed a kink, a plateau or a wall.
_LEAST_DIFFERENCE, _MOST_DIFFERENCE = 0.4, 6.0
# Step sizes of the line search, and the part of them that is tried along every axis.
_STEP_SIZES: Vector = np.exp2(np.arange(-8.0, 9.0))
_AXIS_STEP_SIZES = _STEP_SIZES[6:13]
# A plateau is crossed in steps of this many standard deviations. So many mean that it has no end.
_PLATEAU_STEP, _MAX_PLATEAU_STEPS = 8.0, 10
# A ridge that is this much longer than it is wide is flat but for rounding error.
_FLAT_RIDGE_RATIO = 1e11
# In the neck of a funnel, axes that differ this much in length no longer give its volume.
_NECK_RATIO = 1e5
# A log density above this is taken to grow without limit.
_UNBOUNDED = 1e30
# The least gain in log density or log mass for which the search moves.
_MIN_GAIN = 0.05


@dataclass(frozen=True)
class Mode:
    """The normal approximation at a point, which is a mode once `find_mode` returns it."""

    frame: Frame
    """The point, and axes that are one standard deviation long."""
    log_density: float
    newton_step: Vector
    flat: bool
    """Some axis showed no curvature at any distance."""

    @property
    def log_mass(self) -> float:
        return self.log_density + self.frame.log_volume

    @property
    def is_peak(self) -> bool:
        """The density has a maximum here. On the side of a funnel only the mass has."""
        return bool(((self.frame.inverse @ self.newton_step) ** 2).sum() < 1)


@np.errstate(all="ignore")
def nearest_mode(target: Target, start: Frame, floor: float = -np.inf) -> Mode:
    """By Newton's method where the density is smooth and well rounded, or else by `find_mode`."""
    for here in ascend(target, start, _MAX_NEWTON_STEPS):
        if not _ARRIVED <= here.decrement < np.inf:
            break
    found, height = here.concave and here.decrement <= NEAR, float(here.local.value)
    if found and not (target.is_log_concave and target.held_by_priors.all()):
        sides = here.frame.origin + np.array([here.frame.basis.T, -here.frame.basis.T])
        seconds = 2 * height - target.log_density(sides).sum(0)
        found = bool(((seconds > _LEAST_DIFFERENCE) & (seconds < _MOST_DIFFERENCE)).all())
    if found:
        return Mode(here.frame, height, here.step, flat=False)
    return find_mode(target, start, floor)


@np.errstate(all="ignore")
def find_mode(target: Target, start: Frame, floor: float = -np.inf) -> Mode:
    """The density must be positive at the origin of `start`, whose basis is a first guess.

    Below the log mass `floor`, a plateau or ridge is a far tail, not a sign of impropriety. With
    a floor, a start in the neck of a funnel counts as having no mass.
    """
    visited, plateau_steps, d = [approximate_at(target, start)], 0, len(start.origin)
    if floor > -np.inf and _down_a_funnel(start, visited[0].frame):
        return replace(visited[0], frame=start, log_density=-np.inf)
    for _ in range(_MAX_ITERATIONS):
        here, most = visited[-1], max(one.log_mass for one in visited)
        if (ridge := _ridge(here.frame)).any():
            if here.log_mass > floor:
                target.check_defined_around(here.frame.origin)
                raise improper_along(target, ridge, np.eye(d))
            break
        for point, on_plateau in _next_points(target, here):
            there = approximate_at(target, Frame(point, here.frame.basis))
            if _down_a_funnel(here.frame, there.frame):
                continue
            rise = there.log_density - here.log_density
            higher = rise > _MIN_GAIN and there.log_mass > most - 3 - 2 * d
            if higher or (there.log_mass > most + _MIN_GAIN and not here.flat):
                plateau_steps += on_plateau and rise < 1
                break
        else:
            break
        if plateau_steps > _MAX_PLATEAU_STEPS or there.log_density > _UNBOUNDED:
            if there.log_mass > floor:
                target.check_defined_around(there.frame.origin)
                raise improper_along(target, there.frame.origin - here.frame.origin, start.basis)
            break
        visited.append(there)
    return next(one for one in reversed(visited) if one.log_mass >= most - 1 - d / 2)


def improper_along(target: Target, direction: Vector, basis: Matrix) -> Improper:
    """Names the parameters that take part in a direction, each in its own standard deviations."""
    shares = np.abs(direction) * np.linalg.norm(np.linalg.inv(basis), axis=0)
    names = ", ".join(np.array(target.names)[shares >= 1e-2 * shares.max()])
    return Improper(f"cannot be normalised, since it does not fall away fast enough in {names}")


@np.errstate(all="ignore")
def approximate_at(target: Target, guess: Frame) -> Mode:
    """The normal approximation at the origin of `guess`, whose basis is a first guess."""
    point, log_density = guess.origin, float(target.log_density(guess.origin[None])[0])
    basis = guess.basis * local_scales(target, point, log_density, guess.basis.T)[0]
    gradient, hessian = _derivatives(target, Frame(point, basis), log_density)
    # Without its rounding error, which would turn axes that are as good as any.
    curvatures, axes = np.linalg.eigh(np.where(np.abs(hessian) > 1e-7, hessian, 0))
    # Taken in size alone, so that the step is uphill where the density is not concave.
    curvatures = np.where(np.abs(curvatures) > 1e-8, np.abs(curvatures), 1e-8)
    newton_step = basis @ axes @ (gradient @ axes / curvatures)
    basis = basis @ axes / np.sqrt(np.maximum(curvatures, 1e-2))
    scales, flat = local_scales(target, point, log_density, basis.T)
    return Mode(Frame(point, basis * scales), log_density, newton_step, bool(flat.any()))


def _derivatives(target: Target, frame: Frame, log_density: float) -> tuple[Vector, Matrix]:
    """The gradient and the Hessian in the frame's coordinates."""
    d = len(frame.origin)
    if d > MAX_DIFFERENCED_DIMENSION and (local := target.expand(frame.origin)):
        _, gradient, hessian = local
        gradient, hessian = gradient @ frame.basis, frame.basis.T @ hessian @ frame.basis
        # Scaling puts the diagonal near 1, unless there is a kink that the Hessian misses.
        if np.isfinite(gradient + hessian).all() and np.abs(np.diag(hessian)).min() > 0.1:
            return gradient, hessian
    return expand_along(target, frame, log_density)[1:]


def _next_points(target: Target, here: Mode) -> Iterator[tuple[Vector, bool]]:
    """Places to try, the most promising first, each with whether it is a step on a plateau."""
    point, axes = here.frame.origin, here.frame.basis.T
    rays, directions = np.vstack([axes, -axes]), [here.newton_step]
    plain = np.diag(1 / np.linalg.norm(np.linalg.pinv(here.frame.basis, rcond=1e-300), axis=0))
    # Newton's step is lost among kinks, where each axis searched by itself is not.
    for searched in (rays, np.vstack([plain, -plain])):
        steps, gains = _best_steps(target, here, searched, _AXIS_STEP_SIZES)
        directions += [steps[gains > 0].sum(0), steps[gains.argmax()]]
    steps, gains = _best_steps(target, here, np.array(directions), _STEP_SIZES)
    if gains.max() > _MIN_GAIN:
        yield from ((point + share * steps[gains.argmax()], False) for share in (1, 1 / 4, 1 / 32))
    ends = target.log_density(point + _PLATEAU_STEP * rays)
    if ends.max() > here.log_density - 1:
        yield point + _PLATEAU_STEP * rays[ends.argmax()], True
    yield point, False  # A second approximation improves the axes of a narrow ridge.


def _best_steps(target: Target, here: Mode, rays: Matrix, sizes: Vector) -> tuple[Matrix, Vector]:
    """Up to the first fall on each ray, so that the search stays with its own mode."""
    offsets = rays[:, None] * sizes[:, None]
    gains = target.log_density(here.frame.origin + offsets) - here.log_density
    fallen = gains < np.maximum.accumulate(gains, axis=1) - max(0.01, 1e-12 * abs(here.log_density))
    gains[np.logical_or.accumulate(fallen, axis=1)] = -np.inf
    # The nearest point that is as good as any: a plateau has no best.
    best = (gains >= gains.max(1, keepdims=True) - 1e-3).argmax(1)
    return offsets[np.arange(len(rays)), best], gains.max(1)


def _ridge(frame: Frame) -> Vector:
    """1 for each parameter that takes part in a flat direction, and otherwise 0."""
    lengths = _elongations(frame)
    ridge: Vector = (lengths > 1e-3 * lengths.max()) * float(lengths.max() > _FLAT_RIDGE_RATIO)
    return ridge


def _down_a_funnel(here: Frame, there: Frame) -> bool:
    narrower = there.log_volume < here.log_volume - 1
    return narrower and _elongations(there).max() > max(_NECK_RATIO, 2 * _elongations(here).max())


def _elongations(frame: Frame) -> Vector:
    """Each parameter's marginal standard deviation over its conditional one."""
    units = np.abs(frame.basis).max(1)
    if (flat := ~(units < np.inf)).any():  # The search for an sd overflowed.
        return np.where(flat, 1e300, 1.0)
    inverse = np.linalg.pinv(frame.basis / units[:, None], rcond=1e-300)
    lengths: Vector = np.linalg.norm(inverse, axis=0)
    return lengths
