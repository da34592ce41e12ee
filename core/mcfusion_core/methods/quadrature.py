"""Choosing how many nodes integrate the group effects, before `smc` draws from the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy.special import softmax

from mcfusion_core.groups.quadrature import UsesQuadrature
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.numerics.space import Space
from mcfusion_core.runtime.sampler import Findings

# The sd, over the posterior, of the error in its log density. No mean is off by more posterior sds.
_TOLERANCE = 0.01
_POINTS = 48


def calibrate(problem: Problem, start: Mixture) -> Findings:
    """Sets the least order that the next one confirms, at points from about the product's modes."""
    executor, space = problem.executor, problem.space
    owners = [
        o for o in problem.product.remote_factors if problem.descriptions[o].can(UsesQuadrature)
    ]
    if not owners:
        return Findings()
    z = start.draw(_POINTS, problem.stream.at("quadrature").generator())
    # Tempered, so that points which the product gives no mass do not count, yet many points do.
    weights = softmax((problem.product.log_density(executor, z) - start.log_density(z)) / 4)
    x, weights = space.constrain(z[weights > 1e-4]), weights[weights > 1e-4]

    def at_order(order: int) -> Vector:
        return reduce(np.add, executor.ask(owners, UsesQuadrature, _at_order, space, x, order))

    order, *finer_orders = executor.ask(owners[:1], UsesQuadrature, _orders)[0]
    values, error = at_order(order), math.inf
    for finer in finer_orders:
        better = at_order(finer)
        error = math.sqrt(np.cov(better - values, aweights=weights, ddof=0))
        if error < _TOLERANCE:
            break
        order, values = finer, better
    executor.ask(owners, UsesQuadrature, _set_order, order)
    findings = Findings({"quadrature_nodes": order, "quadrature_error": error})
    findings.assumptions.append(
        f"Group effects are integrated out by adaptive Gauss-Hermite quadrature with {order} nodes "
        f"an axis. Against a rule of another size, that moves a mean by at most {error:.1g} sds."
    )
    if not error < 5 * _TOLERANCE:
        findings.warnings.append(
            f"The quadrature over the group effects had not converged at {order} nodes, and may "
            f"move a mean by {error:.1g} sds; use fewer group terms, or lower `prior.group_scale`."
        )
    return findings


def _orders(held: UsesQuadrature) -> Sequence[int]:
    return held.orders()


def _at_order(held: UsesQuadrature, space: Space, x: Matrix, order: int) -> Vector:
    return held.log_density_at_order(x[:, space.columns(held.description.parameters)], order)


def _set_order(held: UsesQuadrature, order: int) -> None:
    held.set_order(order)
