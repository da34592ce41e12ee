"""Refusing an improper product before `smc` samples it, since its draws would look plausible."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.numerics.arrays import Indices, Matrix, Vector
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.search.integrability import MIN_DECAY
from mcfusion_core.smc.search.modes import Mode, improper_along, local_scales
from mcfusion_core.smc.search.ridge import Ridge
from mcfusion_core.smc.target import Target

# The distances, in standard deviations, at which each ray is evaluated.
_RADII = 4.0 ** np.arange(1, 17)
# Values of z at which a bounded parameter is tried. Beyond the first, eᶻ overflows.
_EDGES = np.array([690.0, 300.0, 100.0, 30.0])
# A tail has died out once its log mass is this far below the mode's log density.
_NEGLIGIBLE = 40.0
# The mass is estimated along at most this many of the rays that never die out.
_MAX_RAYS = 6
# A curved ridge costs a search for a mode at each doubling of the distance, so few are traced.
_MAX_RIDGES = 2
_MAX_TRACED_DIMENSION = 30
_DOUBLINGS = 16
# The furthest particle's distance over the median distance. A normal gives about 5.
_LONG_TAIL_RATIO = 7.0


@np.errstate(all="ignore")
def check_tails(target: Target, mode: Mode) -> None:
    """Follow each parameter and each axis outwards, and weigh the tails that never die out."""
    frame, d = mode.frame, len(target.names)
    if target.held_by_priors.all():
        return
    if target.problem.product.remote_factors:
        _check_edges(target, mode)
    coordinates, held = np.diag(1 / np.linalg.norm(frame.inverse, axis=0)), target.held_by_priors
    searched = [(coordinates, coordinates[~held])]
    if not (held.any() and (held | target.bounded).all()):
        searched.append((frame.basis.T, frame.basis.T))
    for axes, followed in searched:
        rays = np.vstack([followed, -followed])
        log_densities, last = _follow(target, mode, rays)
        suspects = np.flatnonzero(last >= 1)
        ranked = suspects[np.argsort(-log_densities[suspects, last[suspects]], kind="stable")]
        endless = np.zeros(d)
        for ray in ranked[:_MAX_RAYS]:
            pair = [max(last[ray] - 3, 0), last[ray]]
            near, far = (
                _log_mass(target, frame.origin + _RADII[k] * rays[ray], log_densities[ray, k], axes)
                for k in pair
            )
            decay = (near - far) / math.log(_RADII[pair[1]] / _RADII[pair[0]])
            if decay < MIN_DECAY and far > mode.log_density - _NEGLIGIBLE:
                endless += np.abs(rays[ray])
        if endless.any():
            raise improper_along(target, endless, frame.basis)


def _check_edges(target: Target, mode: Mode) -> None:
    """Owners work on the user's scale, where floating point cuts off a tail towards a bound."""
    bounded, d = np.flatnonzero(target.bounded), len(target.names)
    if not len(bounded):
        return
    points = np.tile(mode.frame.origin, (len(bounded), 2, len(_EDGES), 1))
    points[np.arange(len(bounded)), :, :, bounded] = np.outer([-1, 1], _EDGES)
    values = target.log_density_or_nan(points)
    outermost = np.take_along_axis(values, (~np.isnan(values)).argmax(2)[..., None], 2)
    if len(cut := bounded[(outermost > mode.log_density - 5).any((1, 2))]):
        raise improper_along(target, np.eye(d)[cut].sum(0), np.eye(d))


def check_ridges(target: Target, z: Matrix) -> None:
    """A tail may curve away from every ray, so trace those that the particles have run along."""
    middle = np.median(z, axis=0)
    if not 1 < len(middle) <= _MAX_TRACED_DIMENSION:
        return
    reaches = np.abs(z - middle).max(0) / (np.median(np.abs(z - middle), axis=0) + 1e-300)
    suspects = [j for j in np.argsort(-reaches)[:_MAX_RIDGES] if reaches[j] > _LONG_TAIL_RATIO]
    if endless := [j for j in suspects if _endless(target, z, middle, j)]:
        raise improper_along(target, np.eye(len(middle))[endless].sum(0), np.eye(len(middle)))


def _endless(target: Target, z: Matrix, middle: Vector, column: int) -> bool:
    """Double the parameter's distance again and again, and find the ridge each time."""
    furthest = z[np.abs(z[:, column] - middle[column]).argmax()]
    reach, masses = furthest[column] - middle[column], list[float]()
    ridge = Ridge(target, Frame(furthest, np.eye(len(middle))), column)
    for doubling in range(_DOUBLINGS):
        if (mode := ridge.at(middle[column] + reach * 2**doubling)) is None:
            return False
        masses.append(mode.log_mass + doubling * math.log(2))
        if masses[-1] < masses[0] - 3 - len(middle) / 2:
            return False
    first, second = np.array_split(masses, 2)
    return bool(first.mean() - second.mean() < MIN_DECAY * math.log(2) * len(first))


def _follow(target: Target, mode: Mode, rays: Matrix) -> tuple[Matrix, Indices]:
    """Log densities along each ray, and the last radius that gave a number; −1 if it died out."""
    log_densities = np.full((len(rays), len(_RADII)), np.nan)
    last, alive = np.full(len(rays), -1), np.arange(len(rays))
    for k, radius in enumerate(_RADII):
        values = target.log_density_or_nan(mode.frame.origin + radius * rays[alive])
        floor = mode.log_density - _NEGLIGIBLE - rays.shape[1] * math.log(radius)
        log_densities[alive, k] = values
        last[alive[values < floor]] = -1
        alive = alive[np.isfinite(values) & (values >= floor)]
        last[alive] = k
        if not len(alive):
            break
    return log_densities, last


def _log_mass(target: Target, point: Vector, log_density: float, axes: Matrix) -> float:
    return log_density + float(np.log(local_scales(target, point, log_density, axes)[0]).sum())
