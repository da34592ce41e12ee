"""Each sub-posterior to second order at a point: by its own derivatives, or else by differences."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mcfusion_core.analyses.influence.removal import Removal
from mcfusion_core.model.capabilities import Differentiable
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Evaluate, Expand
from mcfusion_core.model.subposterior import Description
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.expansion import Expansion

# The step of a difference, in the answer's sds.
_STEP = 0.05


def expansion_cost(one: Description) -> int:
    """In rows evaluated at one point."""
    d = len(one.parameters)
    return one.size * (4 + d if one.can(Differentiable) else 1 + d + d * d)


def expand_each(removal: Removal, indices: Sequence[int], z: Vector) -> list[Expansion]:
    """At z, but on the user's scale."""
    space = removal.problem.space
    x, (lower, upper) = space.constrain(z[None])[0], np.transpose(space.bounds)
    steps = _STEP * np.minimum(removal.x.std(0), np.minimum(x - lower, upper - x))
    problem = removal.problem
    smooth = [index for index in indices if problem.descriptions[index].can(Differentiable)]
    known = dict(zip(smooth, problem.executor.ask(smooth, Expand(space.names, x)), strict=True))
    return [known.get(index) or _by_differences(problem, index, x, steps) for index in indices]


@np.errstate(all="ignore")
def _by_differences(problem: Problem, index: int, x: Vector, steps: Vector) -> Expansion:
    """Central ones, along each axis and each pair's diagonal."""
    d, axes, (i, j) = len(x), np.diag(steps), np.triu_indices(len(x), 1)
    moves = np.vstack([axes, axes[i] + axes[j]])
    request = Evaluate(problem.space.names, np.vstack([x, x + moves, x - moves]), allow_nan=True)
    (values,) = problem.executor.ask([index], request)
    ahead, behind = np.split(values[1:] - values[0], 2)
    bends = ahead + behind
    hessian = np.diag(bends[:d])
    hessian[i, j] = hessian[j, i] = (bends[d:] - bends[i] - bends[j]) / 2
    gradient = (ahead - behind)[:d] / (2 * steps)
    return Expansion(float(values[0]), gradient, hessian / np.outer(steps, steps))
