"""The mode of a concave product, by Newton steps on its owners' gradients and Hessians."""

from __future__ import annotations

import math

import numpy as np

from mcfusion_core.errors import Improper, Unsuitable
from mcfusion_core.model.problem import Product
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.numerics.whitening import Frame, loose_names, whitening
from mcfusion_core.runtime.executor import Executor

_STEPS = 200
# Squared distances from the mode, in posterior standard deviations.
_ARRIVED = 1e-14
_NEAR = 1e-7


def newton_mode(
    product: Product, executor: Executor, start: Vector | None = None, tolerance: float = _ARRIVED
) -> tuple[Frame, Expansion]:
    """The frame that is centred on the mode and whitens the Hessian there, and the expansion.

    `tolerance` is the squared distance from the mode, in standard deviations, that is near enough.
    """
    names = product.space.names
    z = product.start() if start is None else start
    local, before = product.expand(executor, z), math.inf
    if local.value == -math.inf:
        local = product.expand(executor, z := product.start())
    if local.value == -math.inf:
        raise Unsuitable(f"has no density at {product.space.show(z)}, where the search begins")
    units, prior = np.sqrt(-np.diag(local.hessian)), -product.closed_form.expand(z).hessian
    for _ in range(_STEPS):
        if loose := loose_names(-local.hessian, names):
            raise Improper(
                f"cannot be normalised, since {', '.join(loose)} are collinear or all but so "
                "(center() helps a predictor that is far from zero)"
            )
        basis = whitening(-local.hessian, names)
        step = basis @ (basis.T @ local.gradient)
        distance = float(step @ local.gradient)
        slow = distance < _NEAR and distance > before / 10
        # Newton's method converges quadratically to a mode, and only linearly to infinity.
        if slow and np.abs(step * units).max() > 0.01 and loose_names(prior, names):
            raise _separated(names, step * units)
        if distance < tolerance or (slow and distance > before / 2):
            return Frame(z, basis), local
        ahead = product.expand(executor, z + step)
        if ahead.value == -math.inf or (distance > 1e-3 and not ahead.value > local.value):
            steps = step * 0.5 ** np.arange(1, 61)[:, None]
            step = steps[product.log_density(executor, z + steps).argmax()]
            ahead = product.expand(executor, z + step)
            if ahead.value == -math.inf:
                raise Unsuitable("is highest at the edge of its support")
        if loose_names(-ahead.hessian, names) and loose_names(prior, names):
            raise _separated(names, step * units)
        z, local, before = z + step, ahead, distance
    raise Unsuitable(f"has a mode that {_STEPS} Newton steps did not reach")


def _separated(names: tuple[str, ...], direction: Vector) -> Improper:
    involved = np.array(names)[np.abs(direction) > 1e-3 * np.abs(direction).max()]
    return Improper(
        f"cannot be normalised, since the outcome is perfectly separated by {', '.join(involved)} "
        "and the prior is flat"
    )
