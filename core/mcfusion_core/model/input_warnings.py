"""Warnings about jobs that are valid as they stand, but more often a slip."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from mcfusion_core.checks import Check
from mcfusion_core.expressions.parsing import constants_like_parameters
from mcfusion_core.job.schema import Job
from mcfusion_core.model.spellings import spelling_variants
from mcfusion_core.model.subposterior import Description
from mcfusion_core.text import listed, quoted, shown


def input_warnings(
    job: Job, descriptions: Sequence[Description], covered: Collection[str]
) -> list[str]:
    """`covered` are the parameters of the top-level prior."""
    return [
        *_constants(job),
        *_unmatched(descriptions, covered),
        *_prior(job, descriptions, covered),
    ]


def _prior(
    job: Job, descriptions: Sequence[Description], covered: Collection[str]
) -> Iterator[str]:
    in_studies = any(one.roles.get(name) == "effect" for one in descriptions for name in covered)
    if in_studies and job.prior and job.prior.included == "each":
        yield Check.PRIOR_IN_STUDIES.finding(
            "`included: each` takes every study's figures for a posterior under this prior, and "
            "divides it out of them. If they are ordinary estimates, use `included: none`."
        )


def _constants(job: Job) -> Iterator[str]:
    texts = {getattr(part, "log_density", None) or "" for part in (*job.sub_posteriors, job.prior)}
    used = {name for text in texts for name in constants_like_parameters(text)}
    for name in sorted(used - set(job.parameters)):
        yield Check.CONSTANT_AS_PARAMETER.finding(
            f"{quoted(name)} was read as the mathematical constant. If it is a parameter, declare "
            "it under `parameters`."
        )


def _unmatched(descriptions: Sequence[Description], covered: Collection[str]) -> Iterator[str]:
    uses = Counter(name for one in descriptions for name in one.parameters)
    if groups := spelling_variants(descriptions):
        (name, one), *_, (other, another) = groups[0].items()
        more = f" So do {listed(x for group in groups[1:] for x in group)}." if groups[1:] else ""
        yield Check.PARAMETER_SPELLING.finding(
            f"{quoted(name)} of {shown(one.name)} and {quoted(other)} of {shown(another.name)} "
            f"look like one parameter in two spellings.{more} Parameters are matched by name, so "
            "these were not fused; if so, spell them alike in each entry."
        )
    alone = [
        one.name
        for one in descriptions
        if all(uses[name] == 1 and name not in covered for name in one.parameters)
    ]
    if alone and len(descriptions) > 1:
        yield Check.NOTHING_SHARED.finding(
            f"No other sub-posterior has a parameter of {listed(alone)}, so nothing was fused "
            "there. Parameters are matched by name; if some should be shared, spell them alike."
        )
