"""Labels and codes that are not what they seem: one thing written in two ways, or no value."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from difflib import SequenceMatcher
from itertools import permutations

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, listed, quoted, suggestion
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Site, Survey, pairs
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.grouping import folded, marks_of_missing, missing_key
from mcfusion_workers.kinds.regression.profiles import FEW_VALUES

# A label that would be expected in this many of a site's rows is not absent by chance.
_EXPECTED_ROWS = 8
_QUANTITY = re.compile(r"[-+]?[0-9]+([.,][0-9]+)? ?[^\W\d]+( [0-9:.]+|,.*)?")
# What tells apart labels that are meant to differ: `10 mg`, `drug A` or `stage II`.
_SERIAL = re.compile(r"[0-9]|[a-z _-]([A-Z]|[IVX]+)$|[ _-][a-z]$")


def sides_of_tests(survey: Survey) -> Iterator[str]:
    """Notes on tests such as `status == "dead"`. A text that is in no row is an error."""
    tests = {node: model for model in survey.models for node in model.nodes if node.compared_text}
    for node, model in tests.items():
        column, text = node.compared_text or (node, "")
        counts = survey.everywhere.labels(column)
        if text not in counts:
            cure = suggestion(text, counts) if counts else "check that it holds this text"
            if survey.everywhere.numbers(column) and not counts:
                cure = "it holds numbers or truth values, so write the value without quotes"
            raise InvalidInput(
                f"no row has the text {quoted(text)} in {quoted(column.value)}; {cure}", model.field
            )
        others = listed(sorted(set(counts) - {text}), 30) or "no row"
        if counts.total() < sum(x.rows for _, x in survey.owners if column.key in x.labels):
            others = "every other value"
        sides = (quoted(text), others) if node.op == "equal" else (others, quoted(text))
        yield f"{quoted(node.text)} is true for {sides[0]}, and false for {sides[1]}."


def findings(survey: Survey) -> Iterator[str]:
    factors = {node for model in survey.models for node in model.factor_columns}
    for node in survey.columns:
        counts = survey.everywhere.labels(node)
        tested = {text for model in survey.models for text in model.tested_texts.get(node, ())}
        if marks := [x for x in marks_of_missing(counts, words=bool(tested)) if x not in tested]:
            yield Check.MISSING_CODE.finding(
                f"In {quoted(node.value)}, {listed(marks)} looks like a mark for no value, but "
                f"counts as a known one in {counted(sum(counts[x] for x in marks), 'row')}. If "
                f"there is none, add {missing_key(node.value, marks)} to the entry."
            )
        found = _no_categories(node, counts) if node in factors and node.op == "column" else None
        found = found or _between_sites(survey, node, tested)
        if found := found or _spelt_twice(node, counts, tested, node in factors):
            yield found


def _no_categories(node: Expression, counts: Counter[str]) -> str | None:
    opening = f"{quoted(node.value)} is text, so each of its {len(counts)} values is a level."
    # pandas writes durations so.
    enough = 4 if all(" days" in label for label in counts) else FEW_VALUES
    if len(counts) > enough and all(map(_QUANTITY.fullmatch, counts)):
        return Check.NUMBERS_AS_TEXT.finding(
            f"{opening} They look like quantities, such as {quoted(min(counts))}; if so, store "
            "plain numbers."
        )
    if len(counts) > max(3 * FEW_VALUES, 0.7 * counts.total()):
        return Check.IDENTIFIER.finding(
            f"{opening} It looks like an identifier, since most are in one row alone; if so, "
            "remove the term."
        )
    return None


def _spelt_twice(
    node: Expression, counts: Counter[str], tested: set[str], is_factor: bool
) -> str | None:
    by_fold = {folded(label): label for label in counts}
    compared = [(label, by_fold[folded(label)]) for label in counts]
    compared += permutations(counts, 2) if len(counts) <= FEW_VALUES else []
    if not is_factor:
        # The test's other side may be spelt in any way.
        compared = [(label, text) for label in counts.keys() - tested for text in tested]
    alike = {tuple(sorted(pair)) for pair in compared if _may_mean(*pair, counts)}
    if not alike:
        return None
    cure = ', or test for both, as in `(x == "a") | (x == "b")`' if tested else ""
    return Check.LABEL_SPELLING.finding(
        f"In {quoted(node.value)}, {'; '.join(map(listed, sorted(alike)[:4]))} are separate "
        f"values, but look alike. If they mean the same, spell them one way{cure}."
    )


def _may_mean(label: str, other: str, counts: Counter[str]) -> bool:
    short, long = folded(label), folded(other)
    if short == long:
        return label != other
    if len(counts) == 2 or _SERIAL.search(label) or _SERIAL.search(other):
        return False
    # Among the arms `A`, `B`, `C` and `Control`, no letter is an initial.
    letters = {x.casefold() for x in counts if len(x) == 1}
    initials = {x[0].casefold() for x in counts if len(x) > 2}
    is_initial = letters <= initials and len(long) > 2 and short == long[0]
    # A longer label that holds the other, as `untreated` does, is no typing error.
    is_rare = 20 * counts[label] <= counts[other] and abs(len(short) - len(long)) <= 1
    return is_initial or (is_rare and SequenceMatcher(None, short, long).ratio() > 0.8)


def _between_sites(survey: Survey, node: Expression, tested: set[str]) -> str | None:
    for sites in (survey.tables, survey.parts):
        values = {site: found for site in sites if 2 <= len(found := _values(site, node)) <= 5}
        every = [label for found in values.values() for label in found]
        if len(values) > 2 and len(set(every)) == len(every):
            continue  # The labels are nested in the sites, as towns are in countries.
        for one, other in pairs(list(values)):
            a, b = values[one], values[other]
            if len(a) == len(b) and (_renumbered(a, b) or _renamed(a, b, tested)):
                return Check.SITE_CODING.finding(
                    f"{quoted(node.value)} looks coded in two ways: {one.name} has "
                    f"{listed(sorted(a))} where {other.name} has {listed(sorted(b))}. If they "
                    "mean the same, code them one way."
                )
    return _value_labels(survey, node)


def _values(site: Site, node: Expression) -> Mapping[str, int]:
    numbers = site.numbers(node)
    return (numbers.codes or {}) if numbers else site.labels(node)


def _renumbered(a: Mapping[str, int], b: Mapping[str, int]) -> bool:
    """One site counts from 0 and the other from 1, or one has -1 and 1."""
    codings = [{str(first + k) for k in range(len(a))} for first in (0, 1)] + [{"-1", "1"}]
    return set(a) in codings and set(b) in codings and bool(_absent(a, b) and _absent(b, a))


def _renamed(a: Mapping[str, int], b: Mapping[str, int], tested: set[str]) -> bool:
    """The sites share no label, or one has another word where the formula's text should be."""
    unshared = a.keys() ^ b.keys()
    if tested >= unshared or any(map(_SERIAL.search, unshared)):
        return False
    if not a.keys() & b.keys():
        return min(sum(a.values()), sum(b.values())) >= 2 * len(a)
    absent = _absent(a, b), _absent(b, a)
    return all(absent) and bool(tested & (absent[0] | absent[1]))


def _absent(here: Mapping[str, int], there: Mapping[str, int]) -> set[str]:
    """The values that are common here and never occur there."""
    scale = min(2, sum(there.values()) / sum(here.values()))
    return {x for x, count in here.items() if count * scale >= _EXPECTED_ROWS} - there.keys()


def _value_labels(survey: Survey, node: Expression) -> str | None:
    seen: dict[str, tuple[float, Site]] = {}
    for site in survey.tables:
        for label, code in site.profiles[0].value_labels.get(node.key, {}).items():
            first, where = seen.setdefault(folded(label), (code, site))
            if first != code and where is not site:
                return Check.SITE_CODING.finding(
                    f"{quoted(node.value)} is used as a number, and looks coded in two ways: "
                    f"{quoted(label)} is {first:g} in {where.name} and {code:g} in {site.name}. "
                    "If so, code them one way, or test for the label."
                )
    return None
