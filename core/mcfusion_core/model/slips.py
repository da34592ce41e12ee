"""Slips that any job may have, such as one parameter in two tools' spellings."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence

from mcfusion_core.checks import Check
from mcfusion_core.expressions.parsing import constants_like_parameters
from mcfusion_core.job.schema import Job
from mcfusion_core.model.subposterior import Description
from mcfusion_core.text import listed, quoted, shown

_INTERCEPTS = {"const", "cons", "xintercept"}
# Calls that only say how a column is to be read, with any choice of coding.
_WRAPPER = re.compile(
    r"\b(?:c|q|i|factor|as\.factor)\(((?:[^(),]|\([^()]*\))*)(?:,(?:[^()]|\([^()]*\))*)?\)"
)
_PIECE = re.compile(r"\d+|[^\W\d_]+|[-+*/^<>=!&|]")


def job_slips(
    job: Job, descriptions: Sequence[Description], covered: Collection[str]
) -> Iterator[str]:
    """`covered` are the parameters of the top-level prior."""
    yield from _constants(job)
    yield from _unmatched(descriptions, covered)
    in_studies = any(one.roles.get(name) == "effect" for one in descriptions for name in covered)
    if in_studies and job.prior and job.prior.included == "each":
        yield Check.PRIOR_IN_STUDIES.finding(
            "`included: each` takes every study's figures for a posterior under this prior, and "
            "divides it out of them. If they are ordinary estimates, use `included: none`."
        )


def _constants(job: Job) -> Iterator[str]:
    texts = {getattr(part, "log_density", None) or "" for part in (*job.sub_posteriors, job.prior)}
    for entry in job.sub_posteriors:
        if entry.kind == "likelihood":
            texts |= {entry.log_likelihood, *entry.define.values()}
    used = {name for text in texts for name in constants_like_parameters(text)}
    for name in sorted(used - set(job.parameters)):
        yield Check.CONSTANT_AS_PARAMETER.finding(
            f"{quoted(name)} was read as the mathematical constant. If it is a parameter, declare "
            "it under `parameters`."
        )


def _unmatched(descriptions: Sequence[Description], covered: Collection[str]) -> Iterator[str]:
    uses = Counter(name for one in descriptions for name in one.parameters)
    found = variants(descriptions, plain_spelling) + variants(descriptions, _without_prefix)
    if groups := list({frozenset(group): group for group in found}.values()):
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


def plain_spelling(name: str) -> str:
    """Equal for `beta[1]` and `beta.1.`, and whatever the order or the wrappers, such as `C()`."""
    text = unicodedata.normalize("NFKC", name).casefold().replace("**", "^")
    text = re.sub(r"[α-ω]", lambda x: unicodedata.name(x[0]).split()[-1].lower(), text)
    text = re.sub(r"\b(?:np|numpy|math)\.|(?<=\[)[ts]\.|\.0+(?=\])", "", text)
    while (bare := _WRAPPER.sub(r"\1", text)) != text:
        text = bare
    factors = (_joined(factor) for factor in re.split(r"[:*](?![^\[]*\])", text))
    key = ":".join(sorted(factors)).replace("lamda", "lambda")
    return "intercept" if key in _INTERCEPTS else key or name


def variants(
    descriptions: Sequence[Description], key: Callable[[str], str]
) -> list[dict[str, Description]]:
    """Groups of names with one key.

    A group is left out if one sub-posterior has all of it, since the difference is then meant.
    """
    owners: dict[str, Description] = {}
    for one in descriptions:
        for name in one.parameters:
            owners.setdefault(name, one)
    groups: dict[str, dict[str, Description]] = defaultdict(dict)
    for name, one in owners.items():
        groups[key(name)][name] = one
    return [
        group
        for group in groups.values()
        if len(group) > 1 and not any(set(group) <= set(one.parameters) for one in descriptions)
    ]


def _joined(factor: str) -> str:
    """Only numbers stay apart, so that `Z[1,12]` is not `Z[11,2]`."""
    return re.sub(r"(?<!\d),|,(?!\d)", "", ",".join(_PIECE.findall(factor)))


def _without_prefix(name: str) -> str:
    """brms calls the coefficient of `x` `b_x`."""
    return plain_spelling(re.sub(r"^b_(?=[^\W\d])", "", name))
