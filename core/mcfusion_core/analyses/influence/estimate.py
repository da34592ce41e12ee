"""Which estimates to make, within a few percent of the job's own work, and what to say of them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from mcfusion_core.analyses.influence.expanding import expand_each, expansion_cost
from mcfusion_core.analyses.influence.normal import NormalApproximation
from mcfusion_core.analyses.influence.removal import Change, Removal
from mcfusion_core.analyses.influence.reweighting import FEWEST_DRAWS, match_moments, reweight
from mcfusion_core.errors import InvalidInput
from mcfusion_core.model.capabilities import Differentiable, FittedToDraws, HoldsSharedPrior
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.numerics.expansion import Expansion
from mcfusion_core.results.document import Guarantee, Influence, LeftOut, Plan
from mcfusion_core.text import listed

# The budget is counted in rows evaluated at one point, never in time, so that a result repeats.
# It is this share of the predicted work, and at least what takes about 10 ms.
_SHARE, _LEAST_WORK, _ROWS_PER_SECOND = 0.03, 2e6, 2e8
# What one call to a sub-posterior costs, in the same unit.
_CALL = 2e4
# Weights must find this share of a great widening that the curvature shows.
_AGREEMENT = 0.85
# A density that is undefined far from the answer, or has no curvature there, fails no job.
_NO_ESTIMATE = (InvalidInput, np.linalg.LinAlgError)


@np.errstate(all="ignore")
def estimate_influence(
    plan: Plan,
    problem: Problem,
    guarantee: Guarantee,
    draws: Matrix,
    centre: Vector,
    expansions: Sequence[Expansion | None],
) -> Influence | None:
    """`guarantee` is the method's own. `expansions` are those known at `centre`, by owner."""
    descriptions, space = problem.descriptions, problem.space
    if len(descriptions) < 2:
        return None
    if reason := _obstacle(problem, guarantee, draws):
        return Influence(warnings=[f"Influence was not estimated: {reason}."])
    names = [name for name in space.names if name in plan.names]
    efficiency = min([plan.ess.get(name, np.inf) / problem.job.draws for name in names] + [1.0])
    removal = Removal(problem, draws, efficiency, space.columns(names))
    indispensable = removal.indispensable()
    search = _Search(
        removal,
        sorted(set(removal.originals) - indispensable),
        max(_LEAST_WORK, _SHARE * plan.predicted_seconds * _ROWS_PER_SECOND),
    )
    search.run(space.unconstrain(centre[None])[0], expansions)
    without = [
        _record(one.name, search.best.get(original), removal.sds)
        for original, one in zip(removal.originals, descriptions, strict=True)
    ]
    warnings = _warnings(problem, without, indispensable)
    return Influence(parameters=names, without=without, warnings=warnings)


def _obstacle(problem: Problem, guarantee: Guarantee, draws: Matrix) -> str | None:
    if problem.specification.regrouped:
        return (
            "rows were moved so that each group or stratum has one owner, and the sub-posteriors "
            "are no longer your shards; split by a column that keeps each whole, with `split_by`"
        )
    if guarantee == "approximate":
        return "it needs draws from the product itself, which this method does not make"
    if len(draws) < FEWEST_DRAWS:
        return f"it needs at least {FEWEST_DRAWS} draws"
    return None


@dataclass
class _Search:
    """Tries each method on the sub-posteriors whose estimate is not yet precise."""

    removal: Removal
    indices: list[int]
    budget: float
    best: dict[int, Change] = field(default_factory=dict)
    least_growth: dict[int, Vector | float] = field(default_factory=dict)
    """Of the sds, where curvature shows the rest to be far wider. Weights can fall short of it."""

    def run(self, centre: Vector, expansions: Sequence[Expansion | None]) -> None:
        # Weights assume the least, so they go first where they cost little.
        cheap = self.removal.cost(self.indices) * len(self.removal.x) <= self.budget / 2
        if cheap:
            self._reweight()
        with suppress(*_NO_ESTIMATE):
            self._approximate(centre, expansions)
        if not cheap:
            self._reweight()
        for index in sorted(self._open(), key=self._rank, reverse=True):
            with suppress(*_NO_ESTIMATE):
                self._match(index)

    def _reweight(self) -> None:
        if indices := self._open():
            cost = self.removal.cost(indices)
            if (count := min(len(self.removal.x), int(self.budget / cost))) >= FEWEST_DRAWS:
                self.budget -= count * cost
                with suppress(*_NO_ESTIMATE):
                    self._keep(reweight(self.removal, indices, count))

    def _approximate(self, centre: Vector, known: Sequence[Expansion | None]) -> None:
        removal, descriptions = self.removal, self.removal.problem.descriptions
        cost = sum(map(expansion_cost, descriptions))
        # Differences are dear, and a fit to draws has corners where it was capped.
        by_differences = not all(one.can(Differentiable) for one in descriptions)
        unfit = 2 * cost > self.budget or removal.problem.any_can(FittedToDraws)
        if not self._open() or (by_differences and unfit):
            return
        missing = sorted({index for index in removal.originals if known[index] is None})
        fresh = dict(zip(missing, expand_each(removal, missing, centre), strict=True))
        factors = [known[index] or fresh[index] for index in removal.originals]
        normal = NormalApproximation(removal, centre, factors)
        checks = max(1, int(self.budget / 2 / (cost + _CALL * len(known))))
        # An expansion cannot tell a shared prior from its holder's own factor.
        indices = [i for i in self._open() if not descriptions[i].can(HoldsSharedPrior)]
        changes = dict(normal.changes(indices, checks))
        for index in filter(normal.too_wide_for_weights, indices):
            growth = changes[index].sd_ratio if index in changes else np.inf
            self.least_growth[index] = _AGREEMENT * growth
        self.best = {index: self._judged(index, change) for index, change in self.best.items()}
        self._keep(changes.items())

    def _match(self, index: int) -> None:
        """Only where there is no reliable estimate, since it evaluates the whole product."""
        everyone = range(len(self.removal.problem.descriptions))
        cost = self.removal.cost(everyone) * len(self.removal.x) + _CALL * len(everyone)
        if self.budget < 3 * cost or (index in self.best and self.best[index].reliable):
            return
        self.budget -= cost
        for change in match_moments(self.removal, index):
            self.budget -= cost
            self._keep([(index, change)])
            if self._judged(index, change).reliable or self.budget < cost:
                break

    def _open(self) -> list[int]:
        return [i for i in self.indices if i not in self.best or not self.best[i].precise]

    def _rank(self, index: int) -> tuple[bool, float]:
        return _order(self.best[index]) if index in self.best else (True, np.inf)

    def _judged(self, index: int, change: Change) -> Change:
        too_narrow = (change.sd_ratio < self.least_growth.get(index, 0.0)).any()
        return replace(change, trusted=False) if too_narrow else change

    def _keep(self, changes: Iterable[tuple[int, Change]]) -> None:
        for index, change in changes:
            judged = self._judged(index, change)
            if judged.finite and _order(judged) < self._rank(index):
                self.best[index] = judged


def _order(change: Change) -> tuple[bool, float]:
    """The least is the best."""
    return not change.trusted, change.doubt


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


def _warnings(problem: Problem, without: list[LeftOut], indispensable: set[int]) -> list[str]:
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
    if problem.any_can(FittedToDraws):
        warnings.append(
            "These estimates treat the densities that were fitted to draws as exact, so their "
            "errors leave out the error of those fits."
        )
    return warnings
