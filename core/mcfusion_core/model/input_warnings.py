"""Warnings about jobs that are valid as they stand, but more often a slip."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

from mcfusion_core.expressions.parsing import constants_like_parameters
from mcfusion_core.job.schema import Job
from mcfusion_core.model.spellings import spelling_variants, variants
from mcfusion_core.model.subposterior import Description
from mcfusion_core.text import listed, quoted, shown


def input_warnings(
    job: Job, descriptions: Sequence[Description], covered: Collection[str]
) -> list[str]:
    """`covered` are the parameters of the top-level prior."""
    warnings = [*_constants(job), *_unmatched(descriptions, covered)]
    in_studies = any(one.roles.get(name) == "effect" for one in descriptions for name in covered)
    if in_studies and job.prior and job.prior.included == "each":
        warnings.append(
            "`included: each` takes every study's figures for a posterior under this prior, and "
            "divides it out of them. For ordinary estimates use `included: none`."
        )
    return warnings


def _constants(job: Job) -> Iterator[str]:
    texts = {getattr(part, "log_density", None) or "" for part in (*job.sub_posteriors, job.prior)}
    used = {name for text in texts for name in constants_like_parameters(text)}
    for name in sorted(used - set(job.parameters)):
        yield (
            f"{quoted(name)} was read as the mathematical constant. If it is a parameter, declare "
            "it under `parameters`."
        )


def _unmatched(descriptions: Sequence[Description], covered: Collection[str]) -> Iterator[str]:
    uses = Counter(name for one in descriptions for name in one.parameters)
    for spellings in variants(descriptions, str.casefold):
        yield f"{listed(sorted(spellings))} differ only in case, but are separate parameters."
    groups = [x for x in spelling_variants(descriptions) if len(set(map(str.casefold, x))) > 1]
    if groups:
        (name, one), *_, (other, another) = groups[0].items()
        more = f" So do {listed(x for group in groups[1:] for x in group)}." if groups[1:] else ""
        yield (
            f"{quoted(name)} of {shown(one.name)} and {quoted(other)} of {shown(another.name)} "
            f"look like one parameter in two spellings.{more} Parameters are matched by name, so "
            "these were not fused; spell them alike in each entry's `columns`, formula or density."
        )
    alone = [
        one.name
        for one in descriptions
        if all(uses[name] == 1 and name not in covered for name in one.parameters)
    ]
    if alone and len(descriptions) > 1:
        yield (
            f"No other sub-posterior has a parameter of {listed(alone)}, so nothing was fused "
            "there. Parameters are matched by name: check their spelling."
        )
