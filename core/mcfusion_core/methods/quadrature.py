"""Choosing the rule that integrates the group effects, before `smc` draws from the result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mcfusion_core.groups.integrated import Kind, UsesQuadrature
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.requests import DensityRequest
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.mixture import Mixture
from mcfusion_core.runtime.sampler import Findings

# The sd, over the posterior, of the error in its log density. No mean is off by more posterior sds.
_TOLERANCE = 0.01
# Its mean, which only the evidence feels. A rule that misses a whole peak may show in no other way.
_SHIFT_TOLERANCE = 0.25
_POINTS = 48
# If no rule passes, a cheaper one is preferred unless its error is so many times the least.
_NO_WORSE = 1.5
# The modes are found under the second rule. From this error on, they may be in the wrong place.
_MISLEADING = 1.0


class _Trial(NamedTuple):
    step: int
    order: int
    kind: Kind
    error: float
    shift: float


def calibrate(problem: Problem, start: Mixture) -> tuple[Findings, bool]:
    """Sets the cheapest rule that one of another kind confirms, at points about the modes.

    It also says whether the rule that found those modes was so wrong that they need finding again.
    """
    executor, space = problem.executor, problem.space
    owners = [
        o for o in problem.product.remote_factors if problem.descriptions[o].can(UsesQuadrature)
    ]
    if not owners:
        return Findings(), False
    z = start.draw(_POINTS, problem.stream.at("quadrature").generator())
    # Tempered, so that points which the product gives no mass do not count, yet many points do.
    weights = softmax((problem.product.log_density(executor, z) - start.log_density(z)) / 4)
    x, weights = space.constrain(z[weights > 1e-4]), weights[weights > 1e-4]

    trials: list[_Trial] = []
    while True:
        replies = executor.ask(owners, UseQuadrature(space.names, len(trials), x))
        differences, (_, order, kind, is_last) = sum(one.differences for one in replies), replies[0]
        shift = float(np.average(differences, weights=weights))
        error = math.sqrt(np.average(np.square(differences - shift), weights=weights))
        chosen = _Trial(len(trials), order, kind, math.inf if math.isnan(error) else error, shift)
        trials.append(chosen)
        if error < _TOLERANCE and abs(shift) < _SHIFT_TOLERANCE:
            break
        if is_last:
            least = min(one.error for one in trials)
            chosen = next(one for one in trials if one.error <= _NO_WORSE * least)
            executor.ask(owners, UseQuadrature(space.names, chosen.step, x[:0]))
            break
    return _findings(chosen), len(trials) > 2 and trials[1].error > max(
        _MISLEADING, 2 * chosen.error
    )


def _findings(chosen: _Trial) -> Findings:
    _, order, kind, error, shift = chosen
    findings = Findings({"quadrature_nodes": order, "quadrature_error": error})
    findings.diagnostics["quadrature_shift"] = shift if math.isfinite(shift) else 0.0
    rule = f"Gauss-Hermite quadrature with {order} nodes an axis"
    if kind == "adaptive":
        rule = "a rule that adds nodes wherever a group needs them"
    findings.assumptions.append(
        f"Group effects are integrated out by {rule}. From a check against another rule, that is "
        f"estimated to move a mean by under {error:.1g} sds."
    )
    if not error < 5 * _TOLERANCE:
        findings.warnings.append(
            "The quadrature over the group effects had not converged, since some groups' effects "
            f"are one-sided or have two peaks. It may move a mean by an estimated {error:.1g} sds; "
            "use fewer group terms, or lower `prior.group_scale`."
        )
    return findings


class CheckedRule(NamedTuple):
    differences: Vector
    order: int
    kind: Kind
    is_last: bool


@dataclass(frozen=True)
class UseQuadrature(DensityRequest[UsesQuadrature, CheckedRule]):
    """At each point, how far two rules for integrating over its groups differ in its log
    likelihood."""

    step: int
    """Which of its quadratures to use from now on."""
    points: Matrix

    @np.errstate(all="ignore")
    def answer(self, owner: UsesQuadrature) -> CheckedRule:
        quadratures, points = owner.quadratures(), self.points.take(self.columns(owner), axis=1)
        order, kind = quadratures[self.step]
        owner.set_order(order, kind)
        differences = owner.log_density_at_order(points, order, "check") - owner.log_density(points)
        return CheckedRule(differences, order, kind, self.step + 1 == len(quadratures))
