"""Terms that have one name in two fits, but take their meaning from each fit's rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, cast

from mcfusion_core.checks import Check
from mcfusion_core.model.specification import Specification
from mcfusion_core.model.subposterior import Description
from mcfusion_core.text import quoted, shown

_CALL = re.compile(r"\b(center|scale|standardize|poly|bs|ns|cr|cc)(?=(\(.*))")
# Arguments that state the constants, in our spelling or in R's.
_STATED = re.compile(
    r"\braw ?= ?T|\bcenter ?= ?[-\d].*\bscale ?= ?[\dF]"
    r"|^(?!.*\bdf ?=).*(Boundary\.knots|(lower|upper)_bound.*(lower|upper)_bound)"
)
_CONTRAST = re.compile(r"([^:]+)\[T\.([^\]]*)\]")


def unlike_terms(sites: Sequence[Description], specification: Specification) -> Iterator[str]:
    """`sites` are those of the specification's sub-posteriors that came as draws."""
    uses = Counter(x for one in specification.descriptions.values() for x in one.parameters)
    for site in sites:
        shares_intercept = "Intercept" in site.parameters and uses["Intercept"] > 1
        fused = (name for name in site.parameters if uses[name] > 1 or shares_intercept)
        if name := next(filter(_depends_on_rows, fused), None):
            yield Check.UNLIKE_TERMS.finding(
                f"{quoted(name)} in {shown(site.name)} has the centre, scale or knots of the rows "
                "that those draws were fitted to, so the other entries' coefficients mean "
                "something else. Fit all the rows in one job, or state the same constants in "
                "every fit, as in `I(x - 50)`, or a spline's `knots` and bounds."
            )
            return
        if name := next(_references_as_contrasts(site, specification), None):
            yield Check.UNLIKE_TERMS.finding(
                f"{shown(site.name)} has {quoted(name)}, but that level is the reference in this "
                "job's rows, so their coefficients mean something else. Fit all the rows in one "
                "job, or give every fit the same `C(name, levels=[...])`."
            )
            return


def _depends_on_rows(name: str) -> bool:
    return any(not _STATED.search(_arguments(call[2])) for call in _CALL.finditer(name))


def _arguments(text: str) -> str:
    """Up to the bracket that closes its first."""
    depth = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if not depth:
            return text[:position]
    return text


def _references_as_contrasts(site: Description, specification: Specification) -> Iterator[str]:
    """The site's contrasts of a level that the job's rows have, and yet give no coefficient."""
    for model in cast(list[dict[str, Any]], specification.predictors):
        names = set(model["columns"]["names"])
        for contrast in filter(None, map(_CONTRAST.fullmatch, site.parameters)):
            for _, levels in model["levels"]:
                absent = [x for x in levels if f"{contrast[1]}[T.{x}]" not in names]
                if len(levels) > 1 and absent == [contrast[2]]:
                    yield contrast[0]
