"""The answer without each sub-posterior in turn, within a few percent of the job's own work."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mcfusion_core.analyses.influence.normal import (
    ASSUMED_BEND,
    NormalApproximation,
    expansion_seconds,
)
from mcfusion_core.analyses.influence.removal import Change, Removal
from mcfusion_core.analyses.influence.reweighting import FEWEST_DRAWS, match_moments, reweight
from mcfusion_core.coins.stand_ins import BetweenKnots, Quadratic, UnconstrainedQuadratic
from mcfusion_core.costs import Work
from mcfusion_core.errors import InvalidInput
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.model.capabilities import Differentiable, FittedToDraws, HoldsSharedPrior
from mcfusion_core.model.origins import hosts
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.results.document import Influence, LeftOut
from mcfusion_core.text import listed

# The budget: this share of the predicted time, and at least this many nominal seconds.
_SHARE, _LEAST_SECONDS = 0.03, 0.01
# Where rows were moved, owners build their likelihoods again without each shard. That costs as much
# as so many evaluations and calls. It may take these seconds, or the last under `validation`.
_REBUILDING, _REGROUPED_SECONDS, _VALIDATION_SECONDS = 100, 0.5, 10.0
# Weights must find this share of a great widening that the curvature shows.
_AGREEMENT = 0.85
_TOO_MANY_MOVED = (
    "Influence was not estimated: groups or strata span so many rows and shards that it would take "
    "too long; use fewer shards, or split by a column that keeps each whole, with `split_by`."
)


@np.errstate(all="ignore")
def analyse(fit: Fit) -> Additions:
    if len(fit.problem.descriptions) < 2:
        return {}
    if reason := _obstacle(fit):
        return {"influence": Influence(warnings=[f"Influence was not estimated: {reason}."])}
    removal = Removal(fit)
    indispensable = removal.indispensable()
    budget = max(_LEAST_SECONDS, _SHARE * fit.plan.predicted_seconds)
    indices = sorted(set(removal.originals) - indispensable)
    if fit.problem.specification.regrouped:
        asked = fit.problem.job.analyses.validation
        budget = max(budget, _VALIDATION_SECONDS if asked else _REGROUPED_SECONDS)
        builds = sum(len(hosts(fit.problem, index)) for index in indices)
        overhead = (Work(calls=_REBUILDING) * builds).seconds
        if overhead + _REBUILDING * removal.share_seconds(indices) > budget:
            return {"influence": Influence(warnings=[_TOO_MANY_MOVED])}
    estimates = _Estimates(removal, indices, budget)
    estimates.make()
    without = [
        _record(one.name, estimates.best(original), removal.sds)
        for original, one in zip(removal.originals, fit.problem.descriptions, strict=True)
    ]
    names, warnings = list(fit.columns.shared), _warnings(fit, without, indispensable)
    return {"influence": Influence(parameters=names, without=without, warnings=warnings)}


def _obstacle(fit: Fit) -> str | None:
    if not fit.problem.executor.held.keys() >= set(fit.problem.specification.sites):
        return "it needs values of the sites' log likelihoods, which they withhold"
    if fit.guarantee == "approximate":
        return "it needs draws from the product itself, which this method does not make"
    if not fit.columns.shared:
        return "every variable is sampled on another scale than the one that is reported"
    if len(fit.draws) < FEWEST_DRAWS:
        return f"it needs at least {FEWEST_DRAWS} draws"
    return None


@dataclass
class _Estimates:
    """Tries each method on the sub-posteriors whose estimate is not yet precise."""

    removal: Removal
    indices: list[int]
    budget: float
    _changes: dict[int, dict[str, Change]] = field(default_factory=lambda: defaultdict(dict))
    """By sub-posterior, the latest of each method."""
    _least_growth: dict[int, Vector | float] = field(default_factory=dict)
    """Of the sds, where curvature shows the rest to be far wider. Weights can fall short of it."""
    _normal: NormalApproximation | None = None
    _being_checked: set[int] = field(default_factory=set)

    def make(self) -> None:
        held = self.removal.problem.executor.held.values()
        if bends := [one.bend for one in held if isinstance(one, Quadratic)]:
            # Any check of a step on a site's quadratic would find it perfect.
            _attempt(partial(self._approximate, max(bends)))
            return
        # Weights assume the least, so they go first where they cost little.
        cheap = self.removal.share_seconds(self.indices) * len(self.removal.x) <= self.budget / 2
        early, late = ([self._reweight], []) if cheap else ([], [self._reweight])
        self._in_one_round(*early, self._approximate)
        self._in_one_round(self._check, *late, self._match_all)

    def best(self, index: int) -> Change | None:
        least = self._least_growth.get(index, 0.0)
        judged = (
            replace(change, trusted=False) if (change.sd_ratio < least).any() else change
            for change in self._changes[index].values()
        )
        return min((change for change in judged if change.finite), key=_rank, default=None)

    def _in_one_round(self, *steps: Callable[[], None]) -> None:
        """Owners of rows get two rounds in all. Without them, each step waits for the last."""
        calls = [partial(_attempt, step) for step in steps]
        if self.removal.fit.row_owners:
            self.removal.problem.executor.together(*calls)
        else:
            for call in calls:
                call()

    def _reweight(self) -> None:
        if indices := self._open():
            cost = self.removal.share_seconds(indices)
            if (count := min(len(self.removal.x), int(self.budget / cost))) >= FEWEST_DRAWS:
                self.budget -= count * cost
                self._keep(reweight(self.removal, indices, count))

    def _approximate(self, bend: float = ASSUMED_BEND) -> None:
        problem = self.removal.problem
        # Differences are dear, and a fit to draws has corners where it was capped.
        by_differences = not all(one.can(Differentiable) for one in problem.descriptions)
        passes = 2 + len(self.indices) * problem.specification.regrouped
        unfit = passes * expansion_seconds(problem) > self.budget or problem.any_can(FittedToDraws)
        if not self._open() or (by_differences and unfit):
            return
        self._normal = normal = NormalApproximation(self.removal)
        # An expansion cannot tell a shared prior from its holder's own factor.
        indices = [i for i in self._open() if not problem.descriptions[i].can(HoldsSharedPrior)]
        self._keep_normal(normal, indices, normal.first_steps(indices, bend))

    def _check(self) -> None:
        if normal := self._normal:
            count = max(1, int(self.budget / 2 / expansion_seconds(self.removal.problem, calls=3)))
            if longest := normal.longest(count):
                self._being_checked = {i for i in longest if (x := self.best(i)) and x.trusted}
                changes = normal.checked(longest)
                self._being_checked = set()
                self._keep_normal(normal, list(changes), changes)

    def _keep_normal(
        self, normal: NormalApproximation, indices: list[int], changes: dict[int, Change]
    ) -> None:
        self._keep(changes.items())
        for index in filter(normal.too_wide_for_weights, indices):
            growth = changes[index].sd_ratio if index in changes else np.inf
            self._least_growth[index] = _AGREEMENT * growth

    def _match_all(self) -> None:
        """Only where there is no reliable estimate, since a move evaluates the whole product."""
        everyone = range(len(self.removal.problem.descriptions))
        passes = 3 if self.removal.problem.specification.regrouped else 1
        cost = passes * self.removal.seconds(everyone) * len(self.removal.x)
        if self.budget >= 3 * cost:
            worst_first = sorted(self.indices, key=lambda x: _rank(self.best(x)), reverse=True)
            self._in_one_round(
                *(partial(self._match, i, cost) for i in worst_first if not self._is_reliable(i))
            )

    def _match(self, index: int, cost: float) -> None:
        one_move = bool(self.removal.fit.row_owners)
        guess = self._normal.moments(index) if one_move and self._normal else None
        if self.budget < 3 * cost or (one_move and not guess):
            return
        self.budget -= 2 * cost
        for change in match_moments(self.removal, index, guess):
            self._keep([(index, change)])
            if one_move or self._is_reliable(index) or self.budget < cost:
                break
            self.budget -= cost

    def _is_reliable(self, index: int) -> bool:
        return bool((best := self.best(index)) and best.reliable)

    def _open(self) -> list[int]:
        if self._being_checked:
            # A check in the same round is likely to make the reliable ones precise.
            unchecked = (i for i in self.indices if i not in self._being_checked)
            return [i for i in unchecked if not self._is_reliable(i)]
        return [i for i in self.indices if not ((best := self.best(i)) and best.precise)]

    def _keep(self, changes: Iterable[tuple[int, Change]]) -> None:
        for index, change in changes:
            self._changes[index][change.method] = change


def _attempt(step: Callable[[], None]) -> None:
    """A density may be undefined far from the answer, or have no curvature there."""
    with suppress(InvalidInput, np.linalg.LinAlgError):
        step()


def _rank(change: Change | None) -> tuple[bool, float]:
    """The least is the best."""
    return (not change.trusted, change.doubt) if change else (True, np.inf)


def _record(name: str, change: Change | None, sds: Vector) -> LeftOut:
    if change is None:
        return LeftOut(name=name)
    return LeftOut(
        name=name,
        method=change.method,
        reliable=change.reliable,
        shift=(change.shift * sds).tolist(),
        error=(change.error * sds).tolist(),
        sd_ratio=change.sd_ratio.tolist(),
    )


def _warnings(fit: Fit, without: list[LeftOut], indispensable: set[int]) -> list[str]:
    warnings = []
    if indispensable:
        names = listed(without[index].name for index in sorted(indispensable))
        warnings.append(
            f"There is no estimate without {names}, since no other sub-posterior has all the same "
            "parameters and bounds."
        )
    if poor := [x.name for i, x in enumerate(without) if not (x.reliable or i in indispensable)]:
        warnings.append(
            f"The answer without {listed(poor)} cannot be estimated well from this run, and may "
            "be wrong by more than its stated error; run the job without it to find out."
        )
    held = fit.problem.executor.held.values()
    if any(isinstance(one, BetweenKnots | UnconstrainedQuadratic) for one in held):
        warnings.append(
            "The sites withhold their log likelihoods, so these estimates treat each as quadratic "
            "in the coefficients, and their errors leave out the error of that."
        )
    if fit.problem.any_can(FittedToDraws):
        warnings.append(
            "These estimates treat the densities that were fitted to draws as exact, so their "
            "errors leave out the error of those fits."
        )
    return warnings
