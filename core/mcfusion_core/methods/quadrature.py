"""Choosing how many nodes integrate the group effects, before `smc` draws from the result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import softmax

from mcfusion_core.groups.integrated import UsesQuadrature
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import Evaluate
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.runtime.requests import Request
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
        _, parts = executor.together(
            lambda: executor.ask(owners, UseQuadrature(order)),
            lambda: executor.ask(owners, Evaluate(space.names, x, allow_nan=True)),
        )
        return reduce(np.add, parts)

    order, *finer_orders = executor.ask(owners[:1], UseQuadrature(None))[0]
    values, error = at_order(order), math.inf
    for finer in finer_orders:
        better = at_order(finer)
        error = math.sqrt(np.cov(better - values, aweights=weights, ddof=0))
        if error < _TOLERANCE:
            break
        order, values = finer, better
    executor.ask(owners, UseQuadrature(order))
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


@dataclass(frozen=True)
class UseQuadrature(Request[UsesQuadrature, Sequence[int]]):
    """How many nodes it can afford in integrating over its groups."""

    order: int | None
    """The nodes an axis to use from now on. None changes nothing."""

    def answer(self, owner: UsesQuadrature) -> Sequence[int]:
        if self.order is not None:
            owner.set_order(self.order)
        return owner.orders()
