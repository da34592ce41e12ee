"""Numbers that are not measurements, or are not measured alike at every site."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.spelling import folded, missing_key
from mcfusion_workers.kinds.regression.owner.profile import FEW_VALUES
from mcfusion_workers.kinds.regression.slips.factors import coded_apart
from mcfusion_workers.kinds.regression.slips.sites import PooledNumbers, Site, Survey, pairs

_IDENTIFIER = re.compile(r"(?i:(.*[ _.])?id|id[ _.].*)|.*[a-z]I[Dd]")
_ENOUGH_ROWS = 20


def check(survey: Survey) -> Iterator[str]:
    for node in survey.number_columns:
        signs = (_identifier, _sentinels, _codings, _value_labels, _units)
        if warning := next(filter(None, (sign(survey, node) for sign in signs)), None):
            yield warning


def _identifier(survey: Survey, node: Expression) -> str | None:
    models = [model for model in survey.models if node in model.factors.values()]
    pooled = survey.everywhere.numbers(node)
    if not models or not all(part.whole for part in pooled.parts):
        return None
    cure = f"leave it out with `- {node.value}`"
    if _IDENTIFIER.fullmatch(node.value) and pooled.distinct > 2:
        return (
            f"{quoted(node.value)} is named like an identifier, but has a slope as if it were a "
            "quantity; leave it out, or for an effect of each value use `C` or a group term."
        )
    # Someone who names a column that counts the rows means it, as a trend in time.
    dense = all(
        all(part.numbers_rows for part in own.parts) and own.sd < 2 * site.rows
        for site in survey.tables
        if (own := site.numbers(node)).parts
    )
    if dense and pooled.distinct >= _ENOUGH_ROWS and any(node in x.unnamed for x in models):
        return (
            f"`.` takes {quoted(node.value)} for a predictor, but it numbers the rows; {cure}, or "
            "name it in the formula if it is meant."
        )
    return None


def _sentinels(survey: Survey, node: Expression) -> str | None:
    pooled = survey.everywhere.numbers(node)
    handled = {
        leaf.value
        for model in survey.models
        for test in model.nodes
        if test.op in ("equal", "not_equal") and test.columns() == [node]
        for leaf in test.walk()
    }
    found = {
        value: count
        for value, count in sorted(pooled.sentinels.items())
        if abs(value) not in handled and _stands_apart(value, count, pooled)
    }
    if not found:
        return None
    values = [int(value) if value.is_integer() else value for value in found]
    return (
        f"{quoted(node.value)} is {listed(values)} in {counted(sum(found.values()), 'row')}, far "
        f"from its other values, which lie between {pooled.lower + 0:g} and {pooled.upper:g}. "
        f"If that stands for a missing value, add {missing_key(node.value, values)} to the entry."
    )


def _stands_apart(value: float, count: int, rest: PooledNumbers) -> bool:
    if rest.count < _ENOUGH_ROWS or rest.count < count / 2:
        return False
    if value < 0 <= rest.lower:
        return value < -1 or (count >= 3 and rest.upper > FEW_VALUES)
    bound, distance = rest.upper if value > 0 else -rest.lower, abs(value - rest.mean)
    if abs(value) < FEW_VALUES:
        return (
            count >= 3 and 0 < 1.6 * bound <= abs(value) and value != -1 and distance > 4 * rest.sd
        )
    spike = count >= 3 and abs(value) > bound and distance > 2 * rest.sd and rest.distinct > 5
    return spike or (abs(value) > 3 * bound > 0 and distance > 6 * rest.sd)


def _codings(survey: Survey, node: Expression) -> str | None:
    for sites in (survey.tables, survey.parts):
        codes = {site: own.codes for site in sites if (own := site.numbers(node)).parts}
        for one, other in pairs([site for site in codes if codes[site]]):
            if coded_apart(codes[one], codes[other]):
                return (
                    f"{quoted(node.value)} is coded {listed(sorted(codes[one]))} in {one.name} but "
                    f"{listed(sorted(codes[other]))} in {other.name}. If they mean the same, code "
                    "them one way."
                )
    return None


def _value_labels(survey: Survey, node: Expression) -> str | None:
    seen: dict[str, tuple[float, Site]] = {}
    for site in survey.tables:
        for label, code in site.profiles[0].codes.get(node, {}).items():
            first, where = seen.setdefault(folded(label), (code, site))
            if first != code and where is not site:
                return (
                    f"{quoted(node.value)} is used as a number, but {quoted(label)} is {first:g} "
                    f"in {where.name} and {code:g} in {site.name}; code them one way, or test for "
                    "the label."
                )
    return None


def _units(survey: Survey, node: Expression) -> str | None:
    """Counts have no units, and an exposure may grow with a site if its counts do too."""
    counts = [m.outcome for m in survey.models if not m.family.link.has_units]
    sizes = [x for m in survey.models for x in (m.failures, m.trials) if x]
    pooled = survey.everywhere.numbers(node)
    if all(x.whole for x in pooled.parts) and any(node in x.columns() for x in (*counts, *sizes)):
        return None
    exposure = any(node in x.columns() for model in survey.models for x in model.offsets)
    numbers = {site: own for site in survey.tables if (own := site.numbers(node)).parts}
    varied = [x for x, own in numbers.items() if own.count >= _ENOUGH_ROWS and own.distinct > 5]
    for pair in pairs(varied):
        small, large = sorted(pair, key=lambda site: numbers[site].sd)
        a, b = numbers[small], numbers[large]
        if not a.sd or not _rescaled(a, b):
            continue
        events = [site.numbers(counts[0]).mean for site in (small, large)] if counts else [1, 0]
        if not (exposure and events[1] > events[0] * math.sqrt(b.sd / a.sd)):
            return (
                f"{quoted(node.value)} is {a.mean:.3g} ± {a.sd:.3g} in {small.name} but "
                f"{b.mean:.3g} ± {b.sd:.3g} in {large.name}. If their units differ, convert one."
            )
    return None


def _rescaled(a: PooledNumbers, b: PooledNumbers) -> bool:
    """`b` has the larger sd. Populations differ too, but seldom in just these ways."""
    ratio, apart = b.sd / a.sd, abs(b.mean - a.mean) / (a.sd + b.sd)
    if min(a.lower, b.lower) < 0:
        return ratio > 8
    noise = math.sqrt(1 / a.count + 1 / b.count)
    growth = b.mean / a.mean
    proportional = abs(math.log(growth / ratio)) < 0.15 + 2 * noise
    # The last is a change of origin as well, as from Celsius to Fahrenheit.
    return (
        min(ratio, growth) > 8
        or (proportional and (growth > 5 or (growth > 1.5 and apart > 1.4)))
        or (ratio > 1.3 + 2 * noise and growth > 2 and apart > 8)
    )
