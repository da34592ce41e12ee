"""One Hamiltonian trajectory for every particle at once (Neal 2011)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mcfusion_core.numerics.arrays import Matrix, Vector

# A quarter of a normal's period, after which a particle has forgotten where it began.
_DURATION = math.pi / 2
_MAX_LEAPFROGS = 24
# The sd of each particle's log step size, which also varies the duration.
_JITTER = 0.25


def leapfrogs(step: float) -> int:
    return min(math.ceil(_DURATION / step), _MAX_LEAPFROGS)


@np.errstate(all="ignore")
def trajectories(
    gradient: Callable[[Matrix], Matrix],
    z: Matrix,
    basis: Matrix,
    step: float,
    generator: np.random.Generator,
) -> tuple[Matrix, Vector]:
    """The end points, and the fall in kinetic energy. basis · basisᵀ is the inverse mass matrix.

    A gradient that is not finite counts as zero. Any force that depends on the position alone keeps
    the leapfrog reversible, so the acceptance test stays valid.
    """

    def force(points: Matrix) -> Matrix:
        pull: Matrix = gradient(points) @ basis
        return np.where(np.isfinite(pull).all(1, keepdims=True), pull, 0.0)

    sizes = step * np.exp(generator.normal(0, _JITTER, (len(z), 1)))
    first = generator.standard_normal(z.shape)
    momenta = first + sizes / 2 * force(z)
    for left in reversed(range(leapfrogs(step))):
        z = z + sizes * momenta @ basis.T
        momenta += (sizes if left else sizes / 2) * force(z)
    return z, ((first**2).sum(1) - (momenta**2).sum(1)) / 2
