"""The answer without each sub-posterior, from the changes that a result stores."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from mcfusion_core.errors import InvalidInput
from mcfusion_core.results.document import Influence, LeftOut, Summary
from mcfusion_core.text import quoted, suggestion


class ChangedEstimate(NamedTuple):
    """Of one parameter, without one sub-posterior."""

    mean: float
    sd: float
    shift: float
    """In standard deviations of the whole answer."""
    error: float
    """The margin of `mean`, beyond the whole answer's own Monte Carlo error."""


class AnswerWithout(NamedTuple):
    left_out: LeftOut
    estimates: dict[str, ChangedEstimate]
    """By parameter. Empty where none could be made."""

    @property
    def most_moved(self) -> str | None:
        return max(self.estimates, key=lambda x: abs(self.estimates[x].shift), default=None)

    @property
    def largest_shift(self) -> float:
        return max((abs(one.shift) for one in self.estimates.values()), default=0.0)


def answers_without(summary: Summary) -> list[AnswerWithout]:
    """In the order of the sub-posteriors."""
    if summary.influence is None:
        return []
    answers = []
    for left_out in summary.influence.without:
        names = summary.influence.parameters if left_out.method else []
        changes = zip(names, left_out.shift, left_out.sd_ratio, left_out.error, strict=True)
        estimates = {}
        for name, shift, ratio, error in changes:
            mean, sd = summary.parameters[name].mean, summary.parameters[name].sd
            if mean is not None and sd:
                estimates[name] = ChangedEstimate(mean + shift, sd * ratio, shift / sd, error)
        answers.append(AnswerWithout(left_out, estimates))
    return answers


def ranked(answers: Iterable[AnswerWithout]) -> list[AnswerWithout]:
    """The most influential first, and those with no estimate last."""
    return sorted(answers, key=lambda answer: -answer.largest_shift)


def require_influence(summary: Summary, names: Iterable[str] = ()) -> Influence:
    """Refuses a result that has no estimates, or none of one of these parameters, and says why."""
    found = summary.influence
    if found is None:
        if not summary.complete:
            raise InvalidInput("influence is estimated when a job ends; run this one to its end")
        if len(summary.sub_posteriors) < 2:
            raise InvalidInput("influence needs two sub-posteriors; make them with `split_by`")
        raise InvalidInput("this result is from an earlier release, with no influence; rerun it")
    if not any(left_out.method for left_out in found.without):
        raise InvalidInput(" ".join(found.warnings))
    for name in names:
        if name not in found.parameters:
            cure = suggestion(name, found.parameters)
            raise InvalidInput(f"there is no estimate of {quoted(name)}; {cure}", "parameters")
    return found
