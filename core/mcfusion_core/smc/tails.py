"""Refusing a product whose tails hold infinite mass. Particles would give a plausible answer."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.errors import Improper
from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.space import WHOLE_LINE
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.modes import Mode, climb, no_end, widths
from mcfusion_core.smc.target import Slice, Target

_RADII = 4.0 ** np.arange(1, 17)
_EDGES = np.array([690.0, 300.0, 100.0, 30.0])
_NEGLIGIBLE = 40.0
_MOST_WEIGHED = 6
# The mass around radius r must shrink at least as fast as r to minus this power.
_LEAST_DECAY = 0.02
_MOST_TRACED = 2
_MAX_TRACED_DIMENSION = 30
_DOUBLINGS = 16
# The furthest particle over the median one. A normal gives about 5.
_LONG = 7.0


@np.errstate(all="ignore")
def check_tails(target: Target, summit: Mode) -> None:
    """Follow each parameter and each axis outwards, and weigh the tails that never die out."""
    frame, d = summit.frame, len(target.names)
    if target.problem.product.remote_factors:
        _check_edges(target, summit)
    own = np.diag(1 / np.linalg.norm(frame.inverse, axis=0))
    for axes in (own, frame.basis.T):
        rays = np.vstack([axes, -axes])
        heights, last = _follow(target, summit, rays)
        suspects = np.flatnonzero(last >= 1)
        ranked = suspects[np.argsort(-heights[suspects, last[suspects]], kind="stable")]
        endless = np.zeros(d)
        for ray in ranked[:_MOST_WEIGHED]:
            rungs = [max(last[ray] - 3, 0), last[ray]]
            near, far = (
                _log_mass(target, frame.origin + _RADII[k] * rays[ray], heights[ray, k], axes)
                for k in rungs
            )
            decay = (near - far) / math.log(_RADII[rungs[1]] / _RADII[rungs[0]])
            if decay < _LEAST_DECAY and far > summit.height - _NEGLIGIBLE:
                endless += np.abs(rays[ray])
        if endless.any():
            raise no_end(target, endless, frame.basis)


def _check_edges(target: Target, summit: Mode) -> None:
    """Owners work on the user's scale, where floating point cuts off a tail towards a bound."""
    space, d = target.problem.space, len(target.names)
    bounded = np.flatnonzero([bounds != WHOLE_LINE for bounds in space.bounds])
    if not len(bounded):
        return
    points = np.tile(summit.frame.origin, (len(bounded), 2, len(_EDGES), 1))
    points[np.arange(len(bounded)), :, :, bounded] = np.outer([-1, 1], _EDGES)
    values = target.probe(points)
    outermost = np.take_along_axis(values, (~np.isnan(values)).argmax(2)[..., None], 2)
    if len(cut := bounded[(outermost > summit.height - 5).any((1, 2))]):
        raise no_end(target, np.eye(d)[cut].sum(0), np.eye(d))


def check_ridges(target: Target, z: Matrix) -> None:
    """A tail may curve away from every ray, so trace those that the particles have run along."""
    middle = np.median(z, axis=0)
    if not 1 < len(middle) <= _MAX_TRACED_DIMENSION:
        return
    reaches = np.abs(z - middle).max(0) / (np.median(np.abs(z - middle), axis=0) + 1e-300)
    suspects = [j for j in np.argsort(-reaches)[:_MOST_TRACED] if reaches[j] > _LONG]
    if endless := [j for j in suspects if _endless(target, z, middle, j)]:
        raise no_end(target, np.eye(len(middle))[endless].sum(0), np.eye(len(middle)))


def _endless(target: Target, z: Matrix, middle: Vector, column: int) -> bool:
    """Double the parameter's distance again and again, and climb back to the ridge each time."""
    furthest = z[np.abs(z[:, column] - middle[column]).argmax()]
    reach, masses = furthest[column] - middle[column], list[float]()
    frame = Frame(np.delete(furthest, column), np.eye(len(middle) - 1))
    for doubling in range(_DOUBLINGS):
        across = Slice(target.problem, column, middle[column] + reach * 2**doubling)
        if across.heights(frame.origin[None])[0] == -np.inf:
            return False
        try:
            summit = climb(across, frame)
        except Improper:
            return False  # So far out, a slice may be flat to within rounding error.
        frame = summit.frame
        masses.append(summit.log_mass + doubling * math.log(2))
        if masses[-1] < masses[0] - 3 - len(middle) / 2:
            return False
    first, second = np.array_split(masses, 2)
    return bool(first.mean() - second.mean() < _LEAST_DECAY * math.log(2) * len(first))


def _follow(target: Target, summit: Mode, rays: Matrix) -> tuple[Matrix, Indices]:
    """The heights along each ray, and the last radius that gave a number; −1 if it died out."""
    heights = np.full((len(rays), len(_RADII)), np.nan)
    last, alive = np.full(len(rays), -1), np.arange(len(rays))
    for rung, radius in enumerate(_RADII):
        values = target.probe(summit.frame.origin + radius * rays[alive])
        floor = summit.height - _NEGLIGIBLE - rays.shape[1] * math.log(radius)
        heights[alive, rung] = values
        last[alive[values < floor]] = -1
        alive = alive[np.isfinite(values) & (values >= floor)]
        last[alive] = rung
        if not len(alive):
            break
    return heights, last


def _log_mass(target: Target, point: Vector, height: float, axes: Matrix) -> float:
    return height + float(np.log(widths(target, point, height, axes)[0]).sum())
