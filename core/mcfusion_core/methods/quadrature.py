"""Choosing the rule that integrates the group effects, before `smc` draws from the result."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from mcfusion_core.groups.integrated import Kind, RuleCheck, UsesQuadrature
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
# A site aims for this share of the tolerances, at this share of those points.
_SITE_SHARE, _LIKELIER = 0.2, 0.75
# If no rule passes, a cheaper one is preferred unless its error is so many times the least.
_NO_WORSE = 1.5
# From so many times either tolerance, the result has a warning.
_WARNED = 5.0
# The search begins under this step's rule. From this error on, it would find false modes.
_SEARCH_STEP, _MISLEADING = 1, 0.2


def _excess(trial: RuleCheck) -> float:
    """The greater of its error and its shift, each over its tolerance. Below 1 it passes."""
    if not math.isfinite(trial.error + trial.shift):
        return math.inf
    return max(trial.error / _TOLERANCE, abs(trial.shift) / _SHIFT_TOLERANCE)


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


def _best(trials: list[RuleCheck]) -> RuleCheck:
    if _excess(trials[-1]) < 1:
        return trials[-1]
    least = min(_excess(one) for one in trials)
    return next(one for one in trials if _excess(one) <= _NO_WORSE * least)


@np.errstate(all="ignore")
def _try_rules(problem: Problem, owners: list[int], start: Mixture) -> list[RuleCheck]:
    """From the cheapest, until a rule of another kind confirms one at points about the modes."""
    executor, space = problem.executor, problem.space
    z = start.draw(_POINTS, problem.stream.at("quadrature").generator())
    # Tempered, so that points which the product gives no mass do not count, yet many points do.
    weights = softmax((problem.product.log_density(executor, z) - start.log_density(z)) / 4)
    x, weights = space.constrain(z[weights > 1e-4]), weights[weights > 1e-4]
    return _climb_rules(
        lambda step: executor.ask(owners, UseQuadrature(space.names, step, x)), weights
    )


@np.errstate(all="ignore")
def choose_alone(owner: UsesQuadrature, points: Matrix) -> RuleCheck | None:
    """At a site: leaves it with a rule that was checked at the likelier of the first points."""
    names, points = owner.description.parameters, points[:_POINTS]
    UseQuadrature(names, _SEARCH_STEP, points[:0]).answer(owner)
    values = np.nan_to_num(owner.log_density(points), nan=-np.inf, neginf=-np.inf)
    likelier = np.argsort(-values, kind="stable")[
        : math.ceil(_LIKELIER * np.isfinite(values).sum())
    ]
    if not len(x := points[likelier]):
        return None
    trials = _climb_rules(
        lambda step: [UseQuadrature(names, step, x).answer(owner)], np.ones(len(x)), _SITE_SHARE
    )
    chosen = _best(trials)
    UseQuadrature(names, chosen.step, x[:0]).answer(owner)
    return chosen._replace(error=float(f"{chosen.error:.1g}"), shift=round(chosen.shift, 3))


def findings_of_all(checks: Sequence[RuleCheck]) -> Findings:
    """Of the rules that sites chose. At worst their errors add up."""
    if not checks:
        return Findings()
    finest = max(checks, key=lambda one: (one.kind == "adaptive", one.order))
    error, shift = sum(one.error for one in checks), sum(one.shift for one in checks)
    # Each site met its own tolerance, or else the whole is judged.
    findings = _findings(finest._replace(error=error, shift=shift))
    if not findings.warnings and all(_excess(one) < 1 for one in checks):
        findings.diagnostics["quadrature_passed"] = True
    return findings


def _climb_rules(
    use: Callable[[int], list[CheckedRule]], weights: Vector, share: float = 1.0
) -> list[RuleCheck]:
    """Until one is within that share of the tolerances."""
    trials: list[RuleCheck] = []
    while True:
        replies = use(len(trials))
        differences = sum(one.differences for one in replies)
        _, order, kind, _ = max(replies, key=lambda one: (one.kind == "adaptive", one.order))
        shift = float(np.average(differences, weights=weights))
        error = math.sqrt(np.average(np.square(differences - shift), weights=weights))
        error = math.inf if math.isnan(error) else error
        trials.append(RuleCheck(len(trials), order, kind, error, shift))
        if all(one.is_last for one in replies) or _excess(trials[-1]) < share:
            return trials


def _findings(chosen: RuleCheck) -> Findings:
    _, order, kind, error, shift = chosen
    findings = Findings({"quadrature_nodes": order, "quadrature_error": error})
    findings.diagnostics["quadrature_passed"] = _excess(chosen) < 1
    effect = "its error could not be estimated"
    if math.isfinite(_excess(chosen)):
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
    if _excess(chosen) >= _WARNED:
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
