"""Refusing a product whose tails hold infinite mass. Particles would give a plausible answer."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.arrays import Matrix, Vector
from mcfusion_core.smc.climb import Summit, no_end, widths
from mcfusion_core.smc.target import Target

_RADII = 4.0 ** np.arange(1, 17)
_NEGLIGIBLE = 40.0
_MOST_WEIGHED = 6
# The mass around radius r must shrink at least as fast as r to minus this power.
_LEAST_DECAY = 0.02


@np.errstate(all="ignore")
def check_tails(target: Target, summit: Summit) -> None:
    """Follow each parameter and each axis outwards, and weigh the tails that never die out."""
    frame, d = summit.frame, len(target.names)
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


def _follow(target: Target, summit: Summit, rays: Matrix) -> tuple[Matrix, Vector]:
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
