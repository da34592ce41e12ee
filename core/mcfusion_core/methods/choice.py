"""Which method does a job. The choice comes from counts and sizes, so a seed fixes the draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from mcfusion_core.errors import Unsuitable
from mcfusion_core.methods import bridges, consensus, envelope, smc, supplied
from mcfusion_core.methods.moments import check_moments
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler

METHODS: dict[str, Callable[[Problem], Sampler]] = {
    "bm": partial(bridges.plan, "bm"),
    "ou": partial(bridges.plan, "ou"),
    "ou-approx": partial(bridges.plan, "ou-approx"),
    "envelope": envelope.plan,
    "smc": smc.plan,
    "consensus": consensus.plan,
}
# Predictions are rough, so only a job that is this far over its budget is refused untried.
_HOPELESS = 3.0
# A method that is this quick is not worth the time of planning another.
_QUICK_SECONDS = 2.0
_YEAR = 31_557_600


@dataclass(frozen=True)
class Choice:
    method: str
    sampler: Sampler
    reason: str


def choose(problem: Problem) -> Choice:
    job = problem.job
    choice = _automatic(problem) if job.method == "auto" else _named(problem, job.method)
    seconds = choice.sampler.seconds / problem.executor.cpus
    if seconds > _HOPELESS * job.max_seconds:
        rate = choice.sampler.findings.diagnostics.get("expected_acceptance")
        cause = f"accepts {_share(rate)} of its proposals and " if isinstance(rate, float) else ""
        other = "" if job.method in ("auto", "smc") else "use method auto or smc, "
        raise Unsuitable(
            f"{choice.method} {cause}is predicted to take {duration(seconds)}, against a budget "
            f"of {duration(job.max_seconds)}; {other}ask for fewer draws or raise max_seconds",
            "method",
        )
    promised = choice.sampler.guarantee
    check_moments(problem, choice.sampler)
    if choice.sampler.guarantee != promised and job.method == "auto":
        return replace(choice, reason="It fits the budget, but the product is improper.")
    return choice


def _share(rate: float) -> str:
    return f"about {rate:.1g}" if rate > 1e-100 else "under 1e-100"


def duration(seconds: float) -> str:
    if seconds > 1e9 * _YEAR:
        return "over a billion years"
    for unit, size in (("years", _YEAR), ("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} seconds"


def _named(problem: Problem, method: str) -> Choice:
    try:
        return Choice(method, METHODS[method](problem), "The job asks for it by name.")
    except Unsuitable as refusal:
        if method == "smc":
            raise
        raise Unsuitable(
            f"{method} cannot do this job: {refusal.message}; use method auto or smc",
            refusal.field or "method",
        ) from refusal


def _automatic(problem: Problem) -> Choice:
    budget = problem.job.max_seconds
    fitting: dict[str, Sampler] = {}
    obstacles = []
    for method in _exact_candidates(problem):
        if fitting and (
            method == "ou" or min(x.seconds for x in fitting.values()) < _QUICK_SECONDS
        ):
            break
        try:
            sampler = supplied.from_densities(METHODS[method], problem)
        except Unsuitable as refusal:
            obstacles.append(refusal.message)
            continue
        if sampler.seconds <= budget:
            fitting[method] = sampler
        else:
            obstacles.insert(0, f"{method} would take about {duration(sampler.seconds)}")
    if fitting:
        method = min(fitting, key=lambda name: fitting[name].seconds)
        faster = (
            f", and is faster than {(set(fitting) - {method}).pop()}" if len(fitting) > 1 else ""
        )
        return Choice(method, fitting[method], f"It is exact and fits the budget{faster}.")
    if trusting := supplied.last_resort(problem):
        return Choice("bm", trusting, supplied.REASON)
    reason = f"No exact method fits: {obstacles[0]}."
    return Choice("smc", METHODS["smc"](problem), reason)


def _exact_candidates(problem: Problem) -> Iterator[str]:
    """In the order of their usual speed, unless the job's settings point to bridges."""
    job = problem.job
    if job.T or not job.precondition:
        yield from ("bm", "envelope")
    elif all(one.is_likelihood for one in problem.descriptions):
        # Bridges need an envelope for every shard, so they never beat one for the product.
        yield "envelope"
    else:
        yield from ("envelope", "bm", "ou")
