"""Choosing the method for a job, and the checks that its plan must pass whichever it is."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from mcfusion_core.errors import InvalidInput, Unsuitable, about
from mcfusion_core.expressions.boxes import MAX_ENTANGLED
from mcfusion_core.expressions.peak import peak_frame
from mcfusion_core.methods import bridges, consensus, envelope, site_values, sites, smc
from mcfusion_core.methods.automatic import Choice as Choice
from mcfusion_core.methods.automatic import automatic
from mcfusion_core.model.capabilities import FittedToDraws
from mcfusion_core.model.problem import Problem
from mcfusion_core.numerics.whitening import Frame
from mcfusion_core.runtime.sampler import Sampler
from mcfusion_core.smc.search.start import first_mode
from mcfusion_core.smc.search.tails import study_tails
from mcfusion_core.smc.target import Target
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
    if job.sites:
        choice = _with_sites(problem)
    elif job.method == "auto":
        choice = automatic(problem, METHODS)
    else:
        choice = _named(problem, job.method)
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
    if not job.sites:
        _check_moments(problem, choice.sampler)
    if choice.sampler.guarantee != promised and job.method == "auto":
        return replace(choice, reason="It fits the budget, but the product is improper.")
    return choice


def _with_sites(problem: Problem) -> Choice:
    if problem.specification.site_values:
        lack = "The model has no envelope, so the sites give rounded log likelihoods."
        reason = "The job asks for it by name." if problem.job.method == "smc" else lack
        return Choice("smc", site_values.plan(problem), reason)
    try:
        sampler = sites.plan(problem)
    except Unsuitable as refusal:
        if refusal.field not in (None, "sub_posteriors"):
            raise
        raise Unsuitable(
            f"the sites cannot give exact draws, since {refusal.message}; in a new study set "
            "`method: smc`, which each site must allow with `values: true`",
            "method",
        ) from refusal
    return Choice("envelope", sampler, "It is exact, and needs no site's log likelihood.")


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


@np.errstate(all="ignore")
def _check_moments(problem: Problem, sampler: Sampler) -> None:
    """Warn if the product has no integral, mean or variance. An improper one is approximate."""
    target, product = Target(problem, subject="the product"), problem.product
    normal = product.closed_form.is_quadratic and not product.remote_factors
    # A family's likelihood that has an envelope has tails no heavier than exponential.
    enveloped = target.is_smooth and (target.is_log_concave or sampler.guarantee == "exact")
    if sampler.studies_tails or normal or enveloped or problem.any_can(FittedToDraws):
        return
    with about("the product", "sub_posteriors"):
        tails = study_tails(target, _mode(target, sampler))
    sampler.findings.warnings += tails.warnings
    if tails.mass:
        sampler.guarantee = "approximate"


def _mode(target: Target, sampler: Sampler) -> Frame:
    """An exact method on closed forms has found one already."""
    problem = target.problem
    small = problem.space.dimension <= MAX_ENTANGLED
    if sampler.guarantee == "exact" and small and not problem.product.remote_factors:
        with suppress(InvalidInput):
            return peak_frame(problem.product.closed_form)
    return first_mode(target, problem.stream.at("tails")).frame
