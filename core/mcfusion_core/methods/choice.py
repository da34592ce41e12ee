"""Which method does a job. The choice comes from counts and sizes, so a seed fixes the draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mcfusion_core.errors import Unsuitable
from mcfusion_core.methods import bridges, consensus, envelope, smc
from mcfusion_core.methods.automatic import Choice as Choice
from mcfusion_core.methods.automatic import automatic
from mcfusion_core.methods.moments import check_moments
from mcfusion_core.model.problem import Problem
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.text import duration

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


def choose(problem: Problem) -> Choice:
    job = problem.job
    choice = automatic(problem, METHODS) if job.method == "auto" else _named(problem, job.method)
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
