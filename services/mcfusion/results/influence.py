"""The answer without each sub-posterior, from the changes that a result stores."""

from __future__ import annotations

from typing import NamedTuple

from mcfusion_core.results.document import LeftOut, Summary


class Estimate(NamedTuple):
    """Of one parameter, without one sub-posterior."""

    mean: float
    sd: float
    shift: float
    """In standard deviations of the whole answer."""
    error: float
    """The margin of `mean`, beyond the whole answer's own Monte Carlo error."""


def estimates(summary: Summary, left_out: LeftOut) -> dict[str, Estimate]:
    """By parameter. Empty where none could be made."""
    if summary.influence is None or left_out.method is None:
        return {}
    found = {}
    changes = left_out.shift, left_out.sd_ratio, left_out.error
    for name, shift, ratio, error in zip(summary.influence.parameters, *changes, strict=True):
        whole = summary.parameters[name]
        if whole.mean is not None and whole.sd:
            found[name] = Estimate(whole.mean + shift, whole.sd * ratio, shift / whole.sd, error)
    return found


def absence(summary: Summary) -> str:
    """Why a result has no such estimates at all."""
    if summary.influence:
        return " ".join(summary.influence.warnings)
    if not summary.complete:
        return "Influence is estimated when a job ends, and this one is incomplete."
    if len(summary.sub_posteriors) < 2:
        return "Influence needs two sub-posteriors or more; `split_by` makes one of each site."
    return "This result is from an earlier release, which stored no influence; run the job again."
