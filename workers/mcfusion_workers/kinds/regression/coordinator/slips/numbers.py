"""Numbers that are not measurements, or are not measured alike at every site."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator

from mcfusion_core.checks import Check
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.io.tables.categories import means_no_answer, off_the_scale
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Survey, pairs, sd
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import missing_key
from mcfusion_workers.kinds.regression.profiles import FEW_VALUES, NumberSummary

_IDENTIFIER = re.compile(r"(?i:(.*[ _.])?id|id[ _.].*)|.*[a-z]I[Dd]")
_ENOUGH_ROWS = 20


def findings(survey: Survey) -> Iterator[str]:
    for node in survey.columns:
        if numbers := survey.everywhere.numbers(node):
            found = _identifier(survey, node, numbers) or _non_answers(survey, node)
            found = found or _sentinels(survey, node, numbers)
            if found := found or _units(survey, node, numbers):
                yield found


def _identifier(survey: Survey, node: Expression, numbers: NumberSummary) -> str | None:
    models = [model for model in survey.models if node in model.factors.values()]
    named = _IDENTIFIER.fullmatch(node.value) and numbers.whole and numbers.distinct > 2
    # Someone who names a column that counts the rows means it, as a trend in time.
    counts_rows = (
        any(node in model.unnamed for model in models)
        and numbers.numbers_rows
        and numbers.distinct >= _ENOUGH_ROWS
        and sd(numbers) < 2 * numbers.count
    )
    if not models or not (named or counts_rows):
        return None
    return Check.IDENTIFIER.finding(
        f"{quoted(node.value)} looks like an identifier, but has a slope as if it were a quantity. "
        "If so, leave it out, or for an effect of each value use `C` or a group term."
    )


def _tested_values(survey: Survey, node: Expression) -> set[object]:
    """The formula deals with these itself, as in `age == 99`."""
    return {
        leaf.value
        for model in survey.models
        for test in model.nodes
        if test.op in ("equal", "not_equal") and test.columns() == [node]
        for leaf in test.walk()
    }


def _non_answers(survey: Survey, node: Expression) -> str | None:
    """In a column with value labels, whose codes are used as numbers."""
    codes = {
        label: code
        for profile in survey.everywhere.profiles
        for label, code in profile.value_labels.get(node.key, {}).items()
    }
    handled = _tested_values(survey, node)
    # Codes that are tested for equality need be no scale.
    apart = [] if handled else off_the_scale(codes.values())
    found = {x: code for x, code in codes.items() if means_no_answer(x) or code in apart}
    found = {x: code for x, code in found.items() if abs(code) not in handled}
    if not found:
        return None
    meanings = ", ".join(f"{code:g} means {quoted(label)}" for label, code in [*found.items()][:6])
    return Check.MISSING_CODE.finding(
        f"{quoted(node.value)} is used as a number, though {meanings}. If that is no answer, add "
        f"{missing_key(node.value, found)} to the entry."
    )


def _sentinels(survey: Survey, node: Expression, numbers: NumberSummary) -> str | None:
    handled = _tested_values(survey, node)
    counts = {json.loads(text): count for text, count in numbers.sentinels.items()}
    found = [x for x in sorted(counts) if abs(x) not in handled and _apart(x, counts[x], numbers)]
    if not found:
        return None
    return Check.MISSING_CODE.finding(
        f"{quoted(node.value)} is {listed(found)} in "
        f"{counted(sum(counts[x] for x in found), 'row')}, which looks like a code for no value: "
        f"the others lie between {numbers.lower + 0:g} and {numbers.upper:g}. If so, add "
        f"{missing_key(node.value, found)} to the entry."
    )


def _apart(value: float, count: int, rest: NumberSummary) -> bool:
    if rest.count < _ENOUGH_ROWS or rest.count < count / 2:
        return False
    if value < 0 <= rest.lower:
        return value < -1 or (count >= 3 and rest.upper > FEW_VALUES)
    bound, distance = rest.upper if value > 0 else -rest.lower, abs(value - rest.mean)
    if abs(value) < FEW_VALUES:
        beyond = 0 < 1.6 * bound <= abs(value) and value != -1
        return count >= 3 and beyond and distance > 4 * sd(rest)
    spike = count >= 3 and abs(value) > bound and distance > 2 * sd(rest) and rest.distinct > 5
    return spike or (abs(value) > 3 * bound > 0 and distance > 6 * sd(rest))


def _units(survey: Survey, node: Expression, numbers: NumberSummary) -> str | None:
    """Counts have no units, and an exposure may grow with a site if its counts do too."""
    counts = [model.outcome for model in survey.models if not model.family.link.has_units]
    sizes = [x for model in survey.models for x in (model.failures, model.trials) if x]
    if numbers.whole and any(node in x.columns() for x in (*counts, *sizes)):
        return None
    is_exposure = any(node in x.columns() for model in survey.models for x in model.offsets)
    varied = {
        site: found
        for site in survey.tables
        if (found := site.numbers(node)) and found.count >= _ENOUGH_ROWS and found.distinct > 5
    }
    for pair in pairs(list(varied)):
        small, large = sorted(pair, key=lambda site: sd(varied[site]))
        a, b = varied[small], varied[large]
        if not sd(a) or not _rescaled(a, b):
            continue
        if is_exposure and counts:
            few, many = small.numbers(counts[0]), large.numbers(counts[0])
            if few and many and many.mean > few.mean * math.sqrt(sd(b) / sd(a)):
                continue
        return Check.SITE_UNITS.finding(
            f"{quoted(node.value)} is {a.mean:.3g} ± {sd(a):.3g} in {small.name} but "
            f"{b.mean:.3g} ± {sd(b):.3g} in {large.name}. If their units differ, convert one."
        )
    return None


def _rescaled(a: NumberSummary, b: NumberSummary) -> bool:
    """`b` has the larger sd. Populations differ too, but seldom in just these ways."""
    ratio, apart = sd(b) / sd(a), abs(b.mean - a.mean) / (sd(a) + sd(b))
    if min(a.lower, b.lower) < 0:
        return ratio > 8
    growth, noise = b.mean / a.mean, math.sqrt(1 / a.count + 1 / b.count)
    proportional = abs(math.log(growth / ratio)) < 0.15 + 2 * noise
    return min(ratio, growth) > 8 or (proportional and growth > (1.5 if apart > 1.4 else 5))
