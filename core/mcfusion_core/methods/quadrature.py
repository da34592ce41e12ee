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
from mcfusion_core.runtime.streams import Stream
from mcfusion_core.smc.search.start import Start, component_at, find_start, first_mode
from mcfusion_core.smc.target import Target

# The sd, over the posterior, of the error in its log density. No mean is off by more posterior sds.
_TOLERANCE = 0.01
# Its mean, which only the evidence feels. A rule that misses a whole peak may show in no other way.
_SHIFT_TOLERANCE = 0.25
_POINTS = 48
# If no rule passes, a cheaper one is preferred unless its error is so many times the least.
_NO_WORSE = 1.5
# From so many times either tolerance, the result has a warning.
_WARNED = 5.0
# The search begins under this step's rule. From this error on, it would find false modes.
_SEARCH_STEP, _MISLEADING = 1, 0.2


class _Trial(NamedTuple):
    step: int
    order: int
    kind: Kind
    error: float
    shift: float

    @property
    def excess(self) -> float:
        """The greater of its error and its shift, each over its tolerance."""
        if not math.isfinite(self.error + self.shift):
            return math.inf
        return max(self.error / _TOLERANCE, abs(self.shift) / _SHIFT_TOLERANCE)

    @property
    def passes(self) -> bool:
        return self.excess < 1


def calibrated_start(target: Target, stream: Stream) -> tuple[Start, Findings]:
    """Finds the product's modes, and leaves its owners with a rule that was checked there."""
    problem = target.problem
    owners = [
        o for o in problem.product.remote_factors if problem.descriptions[o].can(UsesQuadrature)
    ]
    if not owners:
        return find_start(target, stream), Findings()
    mode = first_mode(target, stream)
    trials = _try_rules(problem, owners, Mixture.of([component_at(mode, 1.0)]))
    chosen = _best(trials)
    misled = chosen.step > _SEARCH_STEP and trials[_SEARCH_STEP].error > _MISLEADING
    _use(problem, owners, chosen.step if misled else min(chosen.step, _SEARCH_STEP))
    start = find_start(target, stream, None if misled else mode)
    if misled or len(start.modes.components) > 1:
        chosen = _best(_try_rules(problem, owners, start.modes))
    _use(problem, owners, chosen.step)
    return start, _findings(chosen)


def _use(problem: Problem, owners: list[int], step: int) -> None:
    names = problem.space.names
    problem.executor.ask(owners, UseQuadrature(names, step, np.empty((0, len(names)))))


def _best(trials: list[_Trial]) -> _Trial:
    if trials[-1].passes:
        return trials[-1]
    least = min(one.excess for one in trials)
    return next(one for one in trials if one.excess <= _NO_WORSE * least)


@np.errstate(all="ignore")
def _try_rules(problem: Problem, owners: list[int], start: Mixture) -> list[_Trial]:
    """From the cheapest, until a rule of another kind confirms one at points about the modes."""
    executor, space = problem.executor, problem.space
    z = start.draw(_POINTS, problem.stream.at("quadrature").generator())
    # Tempered, so that points which the product gives no mass do not count, yet many points do.
    weights = softmax((problem.product.log_density(executor, z) - start.log_density(z)) / 4)
    x, weights = space.constrain(z[weights > 1e-4]), weights[weights > 1e-4]

    trials: list[_Trial] = []
    while True:
        replies = executor.ask(owners, UseQuadrature(space.names, len(trials), x))
        differences = sum(one.differences for one in replies)
        _, order, kind, _ = max(replies, key=lambda one: (one.kind == "adaptive", one.order))
        shift = float(np.average(differences, weights=weights))
        error = math.sqrt(np.average(np.square(differences - shift), weights=weights))
        error = math.inf if math.isnan(error) else error
        trials.append(_Trial(len(trials), order, kind, error, shift))
        if all(one.is_last for one in replies) or trials[-1].passes:
            return trials


def _findings(chosen: _Trial) -> Findings:
    _, order, kind, error, shift = chosen
    findings = Findings({"quadrature_nodes": order, "quadrature_error": error})
    findings.diagnostics["quadrature_passed"] = chosen.passes
    effect = "its error could not be estimated"
    if math.isfinite(chosen.excess):
        findings.diagnostics["quadrature_shift"] = shift
        effect = f"it is estimated to move a mean by under {error:.1g} sds"
        if abs(shift) >= _SHIFT_TOLERANCE:
            effect = (
                f"it misstates the log likelihood by {abs(shift):.2g}, and may move a mean by "
                f"{error:.1g} sds, or by more if it misses a peak"
            )
    rule = f"Gauss-Hermite quadrature with {order} nodes an axis"
    if kind == "adaptive":
        rule = "a rule that adds nodes wherever a group needs them"
    findings.assumptions.append(
        f"Group effects are integrated out by {rule}. From a check against another rule, {effect}."
    )
    if chosen.excess >= _WARNED:
        findings.warnings.append(
            "The quadrature over the group effects had not converged, since some groups' effects "
            f"are one-sided or have two peaks. By a check against another rule, {effect}; "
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
    """Which of its quadratures to use from now on, or the last if it has fewer."""
    points: Matrix

    @np.errstate(all="ignore")
    def answer(self, owner: UsesQuadrature) -> CheckedRule:
        quadratures, points = owner.quadratures(), self.points.take(self.columns(owner), axis=1)
        step = min(self.step, len(quadratures) - 1)
        order, kind = quadratures[step]
        owner.set_order(order, kind)
        differences = owner.log_density_at_order(points, order, "check") - owner.log_density(points)
        return CheckedRule(differences, order, kind, step + 1 == len(quadratures))
