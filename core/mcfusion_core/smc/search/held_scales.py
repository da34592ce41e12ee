"""A start for a user's hierarchical model that is not in the neck of a funnel.

At the priors' means all of a hierarchy's effects are equal, so its density grows without limit as
their sd falls. The data pull them apart if the scales are held for a while.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np

from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.numerics.optimiser import NEAR, Objective, ascend
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.smc.target import Target

_MAX_STEPS = 10


@dataclass(frozen=True)
class _Conditional(Objective):
    """The target as a function of the `free` parameters, with the others as at `point`."""

    target: Target
    point: Vector
    free: Mask

    def whole(self, z: Matrix) -> Matrix:
        points = np.tile(self.point, (*z.shape[:-1], 1))
        points[..., self.free] = z
        return points

    def log_density(self, z: Matrix) -> Vector:
        return self.target.log_density(self.whole(z))

    @property
    def has_gradient(self) -> bool:
        return self.target.has_gradient

    def gradient(self, z: Matrix) -> Matrix:
        return self.target.gradient(self.whole(z))[:, self.free]


def climb_with_scales_held(target: Target, point: Vector) -> Vector:
    """Any bounded parameter may be such a scale, unless it is one table's alone."""
    descriptions = target.problem.descriptions
    users = Counter(name for one in descriptions for name in one.parameters)
    free = ~target.bounded | np.array([users[x] == 1 < len(descriptions) for x in target.names])
    if free.all() or not free.any():
        return point
    conditional = _Conditional(target, point, free)
    for here in ascend(conditional, Frame(point[free], np.eye(free.sum())), _MAX_STEPS):
        if not NEAR <= here.decrement < np.inf:
            break
    return conditional.whole(here.frame.origin)
