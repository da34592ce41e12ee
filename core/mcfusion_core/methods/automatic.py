"""`auto`: the quickest exact method that fits the budget, and otherwise `smc`.

Work is counted in nominal seconds, which come from sizes and never from a clock, so the choice is
the same on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from mcfusion_core.errors import (
    BoundViolated,
    FusionError,
    ImproperProduct,
    SearchFailed,
    Unsuitable,
)
from mcfusion_core.expressions.peak import OutsideDomain
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.methods import smc, supplied
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.text import duration

Plans = Mapping[str, Callable[[Problem], Sampler]]

# A method that is this quick is not worth the time of planning another.
_QUICK_SECONDS = 2.0
# The search for an exact envelope gets this share of the budget, within these limits. The upper
# one grows in proportion for a budget above the usual.
_PLANNING_SHARE, _MIN_PLANNING, _MAX_PLANNING, _USUAL_BUDGET = 0.1, 1.0, 2.5, 600.0
# A short search comes first, since it is usually enough. Bridges get this share on top.
_FIRST_SHARE, _BRIDGES_SHARE = 0.2, 0.4
# Bridges search about this often for each distinct factor: tilted and plain, draws and bounds.
_SEARCHES_A_FACTOR = 4
# Below this nominal time for each, they are not planned: a factor's peak and pilot take as long.
_FACTOR_SECONDS = 0.08
# The nominal time of bounding one row's share of one Hessian entry, and a hopeless d² / √n.
_CURVATURE_SECONDS, _HOPELESS_LOSS = 4e-9, 100.0
# An exact method is far slower than `smc` at this ratio. That is said from so many seconds on, and
# `smc` is taken instead from so many seconds and this share of the budget on.
_FAR_SLOWER, _NOTED_SECONDS, _SLOW_SECONDS, _SLOW_SHARE = 10.0, 3.0, 10.0, 0.05


@dataclass(frozen=True)
class Choice:
    method: str
    sampler: Sampler
    reason: str


def automatic(problem: Problem, plans: Plans) -> Choice:
    search, budget = _Search(problem, plans), problem.job.max_seconds
    for method in _exact_candidates(problem):
        if search.seconds < _QUICK_SECONDS or (method == "ou" and search.seconds <= budget):
            break
        search.try_exact(method)
    if search.seconds <= budget:
        return search.exact_or_quicker()
    if trusting := supplied.last_resort(search.limited("bm")):
        return Choice("bm", trusting, supplied.REASON)
    return search.without_exact()


def _exact_candidates(problem: Problem) -> Iterator[str]:
    """In the order of their usual speed, unless the job's settings point to bridges."""
    if _wants_bridges(problem):
        yield from ("bm", "envelope")
    elif all(one.is_likelihood for one in problem.descriptions):
        # Bridges need an envelope for every shard, so they never beat one for the product.
        yield "envelope"
    else:
        yield from ("envelope", "bm", "ou")


def _too_wide(problem: Problem) -> bool:
    """A regression's envelope loses about d² / √n in its log acceptance rate, for n rows."""
    owners, d = problem.product.remote_factors, problem.space.dimension
    shards = [problem.descriptions[owner] for owner in owners]
    if not shards or not all(one.can(ConvexLoss) for one in shards):
        return False
    slow = problem.rows(owners) * d * d * _CURVATURE_SECONDS > problem.search_seconds / 10
    return slow and d * d > _HOPELESS_LOSS * math.sqrt(sum(one.rows or 0 for one in shards))


def _distinct_forms(problem: Problem) -> int:
    """Copies of a sub-posterior share one expression."""
    return len({id(one.closed_form) for one in problem.descriptions if one.closed_form})


def _wants_bridges(problem: Problem) -> bool:
    return bool(problem.job.T or not problem.job.precondition)


@dataclass
class _Search:
    problem: Problem
    plans: Plans
    exact: dict[str, Sampler] = field(default_factory=dict)
    failures: dict[str, Exception] = field(default_factory=dict)

    @property
    def quickest(self) -> str:
        return min(self.exact, key=lambda method: self.exact[method].seconds)

    @property
    def seconds(self) -> float:
        return self.exact[self.quickest].seconds if self.exact else math.inf

    def limited(self, method: str) -> Problem:
        """The problem with the time that each of this method's searches may take."""
        problem, budget = self.problem, self.problem.job.max_seconds
        most = _MAX_PLANNING * max(1, budget / _USUAL_BUDGET)
        seconds = max(_MIN_PLANNING, min(_PLANNING_SHARE * budget, most))
        # Many draws repay a longer search.
        seconds = max(seconds, min(smc.least_seconds(problem), _PLANNING_SHARE * budget))
        if method == "envelope":
            return replace(problem, search_seconds=seconds)
        if _wants_bridges(problem):
            return problem
        factors = max(1, _distinct_forms(problem))
        share = _BRIDGES_SHARE if self._searched_in_vain or self.exact else 1.0
        return replace(problem, search_seconds=share * seconds / (_SEARCHES_A_FACTOR * factors))

    @property
    def _searched_in_vain(self) -> bool:
        failure = self.failures.get("envelope")
        return failure is not None and isinstance(failure.__cause__, SearchFailed)

    def try_exact(self, method: str) -> None:
        problem = self.limited(method)
        if method == "envelope" and _too_wide(problem):
            self.failures[method] = Unsuitable(
                f"an envelope in {problem.space.dimension} parameters would be slow to plan, and "
                "with so few rows would accept almost nothing"
            )
            return
        if method != "envelope" and _SEARCHES_A_FACTOR * problem.search_seconds < _FACTOR_SECONDS:
            self.failures[method] = Unsuitable(
                f"{method} would be slow to plan for {_distinct_forms(problem):,} distinct factors"
            )
            return
        if method == "envelope" and not problem.product.remote_factors:
            self._try(
                method, replace(problem, search_seconds=_FIRST_SHARE * problem.search_seconds)
            )
            if self.seconds < _QUICK_SECONDS or not (self.exact or self._searched_in_vain):
                return
        self._try(method, problem)

    def _try(self, method: str, problem: Problem) -> None:
        try:
            self.exact[method] = supplied.from_densities(self.plans[method], problem)
        except (BoundViolated, ImproperProduct):
            raise
        except (FusionError, ArithmeticError, ValueError, RecursionError) as failure:
            if method == "envelope" and isinstance(failure.__cause__, OutsideDomain):
                raise  # That is the product itself.
            # A trial factor may overflow, or be singular, where the product itself is sound.
            self.failures[method] = failure

    def exact_or_quicker(self) -> Choice:
        method, seconds, budget = self.quickest, self.seconds, self.problem.job.max_seconds
        others = [x for x in self.exact if x != method and self.exact[x].seconds <= budget]
        reason = "It is exact and fits the budget" + "".join(
            f", and is faster than {x}" for x in others
        )
        exact = Choice(method, self.exact[method], f"{reason}.")
        # Predictions are rough, so one that is near the budget may well overrun it.
        ratio = 2.0 if seconds > budget / 2 else _FAR_SLOWER
        least = smc.least_seconds(self.problem)
        if seconds < max(_NOTED_SECONDS, ratio * least) or _wants_bridges(self.problem):
            return exact
        slow = seconds > min(budget / 2, max(_SLOW_SECONDS, _SLOW_SHARE * budget))
        if slow and (sampler := self._smc_if_possible()):
            if ratio * sampler.seconds < seconds:
                return Choice(
                    "smc",
                    sampler,
                    f"It is far quicker than an exact answer: {self._too_slow()}. For that, name "
                    "the method.",
                )
            return exact
        hint = f"though it takes about {duration(seconds)} and smc may need {duration(least)}"
        return replace(exact, reason=f"{reason}, {hint}.")

    def _smc_if_possible(self) -> Sampler | None:
        try:
            return self.plans["smc"](self.problem)
        except (BoundViolated, ImproperProduct):
            raise
        except FusionError as failure:
            self.failures["smc"] = failure
            return None

    def without_exact(self) -> Choice:
        sampler = self._smc_if_possible()
        if sampler and sampler.seconds <= max(self.seconds, self.problem.job.max_seconds):
            return Choice("smc", sampler, f"No exact method fits: {self._obstacle()}.")
        if not sampler and self._searched_in_vain:
            self._try("envelope", self.problem)
        if self.exact:
            reason = "It is exact, and no other method is predicted to be quicker."
            return Choice(self.quickest, self.exact[self.quickest], reason)
        # What an exact method found wrong with the job is more precise than what smc met.
        found = (x for x in self.failures.values() if isinstance(x, FusionError))
        raise next((x for x in found if not isinstance(x, Unsuitable)), self.failures["smc"])

    def _too_slow(self) -> str:
        method = self.quickest
        pilot = "a pilot run shows that " * self.exact[method].piloted
        return f"{pilot}{method} would take about {duration(self.seconds)}"

    def _obstacle(self) -> str:
        if self.exact:
            return self._too_slow()
        method, failure = next(iter(self.failures.items()))
        if isinstance(failure, Unsuitable):
            return failure.message
        cause = failure.message if isinstance(failure, FusionError) else repr(failure)
        return f"{method} could not be planned ({cause})"
