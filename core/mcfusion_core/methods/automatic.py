"""`auto`: the quickest exact method that fits the budget, and otherwise `smc`.

Work is counted in nominal seconds, which come from sizes and never from a clock, so the choice is
the same on any machine.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from mcfusion_core.bridges.factors import uses_supplied_draws
from mcfusion_core.costs import Work
from mcfusion_core.errors import (
    BoundViolated,
    FusionError,
    ImproperProduct,
    SearchFailed,
    Unsuitable,
)
from mcfusion_core.expressions.peak import OutsideDomain
from mcfusion_core.glm.bounds.capabilities import ConvexLoss
from mcfusion_core.methods import smc
from mcfusion_core.model.capabilities import SuppliesDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.text import duration

Plans = Mapping[str, Callable[[Problem], Sampler]]

# Once an exact method is predicted to be this quick, no other is planned.
_QUICK_SECONDS = 2.0
# The search for bounds on an expression gets this share of `max_seconds`, within these limits. The
# upper limit grows in proportion to a `max_seconds` above the default.
_SEARCH_SHARE, _MIN_SEARCH_SECONDS, _MAX_SEARCH_SECONDS, _DEFAULT_BUDGET = 0.1, 1.0, 2.5, 600.0
# `envelope` first tries this share of that time, which usually suffices.
_FIRST_TRY_SHARE = 0.2
# Bridges get this share of it, if `envelope` has used it already.
_BRIDGES_SHARE = 0.4
# Bridges make about four searches for each distinct factor: for its draws and for its bounds, each
# with and without recentring. With less time than this for each, they are not planned.
_SEARCHES_A_FACTOR, _MIN_FACTOR_SEARCH_SECONDS = 4, 0.02
# A regression's envelope loses about d² / √n from its log acceptance rate. This much is hopeless.
_HOPELESS_LOSS = 100.0
# An exact method that takes this many times as long as `smc` is far slower. The result says so if
# it takes over `_NOTED_SECONDS`.
_FAR_SLOWER, _NOTED_SECONDS = 10.0, 3.0
# `smc` is taken instead if it also takes over this time and this share of `max_seconds`.
_SLOW_SECONDS, _SLOW_SHARE = 10.0, 0.05


@dataclass(frozen=True)
class Choice:
    method: str
    sampler: Sampler
    reason: str


def automatic(problem: Problem, plans: Plans) -> Choice:
    planner, budget = _Planner(problem, plans), problem.job.max_seconds
    for method in _exact_candidates(problem):
        if planner.seconds < _QUICK_SECONDS or (method == "ou" and planner.seconds <= budget):
            break
        if method == "envelope":
            planner.plan_envelope()
        else:
            planner.plan_bridges(method)
    if planner.seconds <= budget:
        return planner.exact_unless_far_slower()
    return planner.on_supplied_draws() or planner.when_no_exact_method_fits()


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
    """Whether a regression's envelope would be both slow to plan and hopeless."""
    owners, d = problem.product.remote_factors, problem.space.dimension
    shards = [problem.descriptions[owner] for owner in owners]
    if not shards or not all(one.can(ConvexLoss) for one in shards):
        return False
    # Each row adds to d² entries of some 80 matrices of bounds.
    slow = Work(products=80 * problem.rows(owners) * d * d).seconds > problem.search_seconds / 10
    return slow and d * d > _HOPELESS_LOSS * math.sqrt(sum(one.rows or 0 for one in shards))


def _search_seconds(problem: Problem) -> float:
    """How long a search for bounds may take. A job that is long in any case repays a longer one."""
    budget = problem.job.max_seconds
    most = max(_MAX_SEARCH_SECONDS * max(1, budget / _DEFAULT_BUDGET), smc.least_seconds(problem))
    return max(_MIN_SEARCH_SECONDS, min(_SEARCH_SHARE * budget, most))


def _distinct_forms(problem: Problem) -> int:
    """Copies of a sub-posterior share one expression."""
    return len({id(one.closed_form) for one in problem.descriptions if one.closed_form})


def _wants_bridges(problem: Problem) -> bool:
    return bool(problem.job.T or not problem.job.precondition)


@dataclass
class _Planner:
    """The exact methods that have been planned so far, and why the others failed."""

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

    @property
    def _envelope_search_failed(self) -> bool:
        failure = self.failures.get("envelope")
        return failure is not None and isinstance(failure.__cause__, SearchFailed)

    def plan_envelope(self) -> None:
        seconds = _search_seconds(self.problem)
        problem = replace(self.problem, search_seconds=seconds)
        if _too_wide(problem):
            self.failures["envelope"] = Unsuitable(
                f"an envelope in {problem.space.dimension} parameters would be slow to plan, and "
                "with so few rows would accept almost nothing"
            )
            return
        if not problem.product.remote_factors:
            self._try("envelope", replace(problem, search_seconds=_FIRST_TRY_SHARE * seconds))
            if self.seconds < _QUICK_SECONDS or not (self.exact or self._envelope_search_failed):
                return
        self._try("envelope", problem)

    def _limited_for_bridges(self) -> Problem:
        """The problem with the time that each of their searches may take."""
        if _wants_bridges(problem := self.problem):
            return problem
        share = _BRIDGES_SHARE if self._envelope_search_failed or self.exact else 1.0
        searches = _SEARCHES_A_FACTOR * max(1, _distinct_forms(problem))
        return replace(problem, search_seconds=share * _search_seconds(problem) / searches)

    def plan_bridges(self, method: str) -> None:
        if (problem := self._limited_for_bridges()).search_seconds >= _MIN_FACTOR_SEARCH_SECONDS:
            self._try(method, problem)
        else:
            self.failures[method] = Unsuitable(
                f"{method} would be slow to plan for {_distinct_forms(problem):,} distinct factors"
            )

    def _try(self, method: str, problem: Problem) -> None:
        try:
            self.exact[method] = _from_densities(self.plans[method], problem)
        except (BoundViolated, ImproperProduct):
            raise
        except (FusionError, ArithmeticError, ValueError, RecursionError) as failure:
            if method == "envelope" and isinstance(failure.__cause__, OutsideDomain):
                raise  # The product itself is undefined there, so no method can work.
            # One factor may overflow or be singular although the product is sound.
            self.failures[method] = failure

    def exact_unless_far_slower(self) -> Choice:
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

    def on_supplied_draws(self) -> Choice | None:
        """`bm` on them, if there are any and it fits the budget."""
        problem = self._limited_for_bridges()
        if any(uses_supplied_draws(problem, index) for index in range(len(problem.descriptions))):
            with suppress(Unsuitable):
                if (sampler := self.plans["bm"](problem)).seconds <= problem.job.max_seconds:
                    return Choice(
                        "bm",
                        sampler,
                        "The densities alone give no exact answer within the budget, so this one "
                        "is exact only if the supplied draws are true draws from them, with every "
                        "mode in its right share.",
                    )
        return None

    def when_no_exact_method_fits(self) -> Choice:
        sampler = self._smc_if_possible()
        if sampler and sampler.seconds <= max(self.seconds, self.problem.job.max_seconds):
            return Choice("smc", sampler, f"No exact method fits: {self._obstacle()}.")
        if not sampler and self._envelope_search_failed:
            self._try("envelope", self.problem)  # With no limit on its search.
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


def _from_densities(plan: Callable[[Problem], Sampler], problem: Problem) -> Sampler:
    """A method's plan for the problem as it would be if no density had come with draws.

    No test of draws can show that they miss no mode, so the densities alone are tried first.
    """
    if not any(one.closed_form and one.can(SuppliesDraws) for one in problem.descriptions):
        return plan(problem)
    descriptions = [
        replace(one, capabilities=one.capabilities - {SuppliesDraws.__name__})
        if one.closed_form
        else one
        for one in problem.descriptions
    ]
    sampler = plan(replace(problem, descriptions=descriptions))
    sampler.findings.notes.append(
        "The supplied draws were not used, since their log_density gives an exact answer by itself."
    )
    return sampler
