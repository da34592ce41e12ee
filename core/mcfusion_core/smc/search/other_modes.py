"""The search for the rest of the modes, once the product is known to have several.

Many points climb at once, from all over the known modes' region and from their reflections,
exchanges and translations. Rounds go on until one turns up no new mode.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from mcfusion_core import costs
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.smc.search.modes import Mode
from mcfusion_core.smc.target import Target

# A round's climbing takes about this nominal time, within the limits on the number of climbers.
_ROUND_SECONDS, _CLIMBER_LIMITS = 0.3, (32, 512)
_MAX_STEPS = 250
# A step that succeeds grows by this factor. One in five must succeed to keep its size.
_GROWTH = 1.8
_MAX_EXCHANGED_DIMENSION = 24


def climbed_points(target: Target, modes: list[Mode], generator: np.random.Generator) -> Matrix:
    """Points near local maxima that are not the known ones, the highest first."""
    d = len(target.names)
    steps = min(30 + 20 * d, _MAX_STEPS)
    count = costs.affordable(_ROUND_SECONDS / steps, target.work.nanoseconds, *_CLIMBER_LIMITS)
    origins = np.array([one.frame.origin for one in modes])
    images = _images(origins, generator)
    images = images[_unexplained(images, modes)]
    images = images[np.argsort(-target.log_density(images), kind="stable")[: count // 2]]
    points = np.vstack([images, _scattered(origins, count - len(images), generator)])
    units = np.median([np.linalg.norm(one.frame.basis, axis=1) for one in modes], axis=0)
    heights, sizes = target.log_density(points), np.ones(count)
    for _ in range(steps):
        moves = generator.standard_normal(points.shape) / math.sqrt(d)
        trial = points + sizes[:, None] * units * moves
        higher = (values := target.log_density(trial)) > heights
        points[higher], heights[higher] = trial[higher], values[higher]
        sizes *= np.where(higher, _GROWTH, _GROWTH**-0.25)
    kept = np.flatnonzero(np.isfinite(heights) & _unexplained(points, modes))
    return points[kept[np.argsort(-heights[kept], kind="stable")]]


def _unexplained(points: Matrix, modes: list[Mode]) -> np.ndarray:
    squares: Vector = np.min([(one.frame.to_u(points) ** 2).sum(1) for one in modes], axis=0)
    return squares > 4


def _scattered(origins: Matrix, count: int, generator: np.random.Generator) -> Matrix:
    """Around the modes, with the spread that they have in each parameter, or in all together."""
    spreads = np.array([np.ptp(origins, axis=0), np.full(origins.shape[1], np.ptp(origins))])
    sizes = spreads[generator.integers(2, size=count)] * generator.lognormal(-0.7, 0.8, (count, 1))
    centres = origins[generator.integers(len(origins), size=count)]
    points: Matrix = centres + sizes * generator.standard_normal(centres.shape)
    return points


def _images(origins: Matrix, generator: np.random.Generator) -> Matrix:
    """Where a symmetry would put further modes: of signs, of labels, of blocks or of a period."""
    d = origins.shape[1]
    a, b, c = origins[generator.integers(len(origins), size=(3, 16 * len(origins)))]
    images = [-origins, a + b - c, np.where(generator.random(a.shape) < 0.5, a, b)]
    if d <= _MAX_EXCHANGED_DIMENSION:
        images += [origins * signs for signs in 1 - 2 * np.eye(d)]
        for i, j in itertools.combinations(range(d), 2):
            images.append(origins.copy())
            images[-1][:, [i, j]] = origins[:, [j, i]]
    return np.unique(np.concatenate(images), axis=0)
