"""Factors whose levels are not what they seem: one thing spelt twice, numbers, or rows' names."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from mcfusion_core.text import listed, quoted
from mcfusion_workers.kinds.regression.formula import spelling
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.owner.profile import FEW_VALUES, factor_columns
from mcfusion_workers.kinds.regression.slips.sites import Site, Survey, pairs

# A level that would be expected in this many of a site's rows is not absent by chance.
EXPECTED_ROWS = 8


def check(survey: Survey) -> Iterator[str]:
    for node in dict.fromkeys(node for model in survey.models for node in factor_columns(model)):
        if not (counts := survey.everywhere.labels(node)):
            continue
        name = quoted(node.value)
        if marks := spelling.marks_of_missing(counts):
            yield (
                f"In {name}, {listed(marks)} is a level of its own. If it means that there is no "
                f"value, add {spelling.missing_key(node.value, marks)} to the entry."
            )
        if node.op == "column" and (fault := _no_categories(counts)):
            yield f"{name} is text, so each of its {len(counts)} values is a level. {fault}"
        elif fault := _between_sites(survey, node) or _spelt_twice(counts):
            yield f"In {name}, {fault}. If they mean the same, spell them one way."


def nested_in_sites(labels: Mapping[Site, Counter[str]]) -> bool:
    """The levels tell the sites apart, as a hospital's name does, or the numbers of its wards."""
    sizes = [len(counts) for counts in labels.values()]
    every = [label for counts in labels.values() for label in counts]
    if max(sizes) == 1:
        return True
    if len({*map(spelling.folded, every)}) < len(every):
        return False
    numbers = [tuple(re.findall("[0-9]+", label)) for label in every]
    stems = {site: spelling.folded(spelling.common_start(own)) for site, own in labels.items()}
    return (
        min(sizes) > FEW_VALUES
        or max(sizes) > 2 * min(sizes)
        or (all(numbers) and len(set(numbers)) == len(numbers))
        or all(x and (len(x) == 1 or x in spelling.folded(site.name)) for site, x in stems.items())
    )


def _between_sites(survey: Survey, node: Expression) -> str | None:
    for sites in (survey.tables, survey.parts):
        labels = {site: found for site in sites if (found := site.labels(node))}
        if len(labels) < 2:
            continue
        nested = nested_in_sites(labels)
        for one, other in pairs(list(labels)):
            a, b = labels[one], labels[other]
            if _renumbered(a, b) or (not nested and _renamed(a, b, sites is survey.tables)):
                return (
                    f"{one.name} has {listed(sorted(a))} where {other.name} has "
                    f"{listed(sorted(b))}, and each is a level of its own"
                )
    return None


def _renumbered(a: Counter[str], b: Counter[str]) -> bool:
    if not all(re.fullmatch("-?[0-9]", label) for label in (*a, *b)):
        return False
    return coded_apart(*(Counter({int(x): count for x, count in own.items()}) for own in (a, b)))


def coded_apart(a: Counter[int], b: Counter[int]) -> bool:
    """One site counts from 0 and the other from 1, or one has -1 and 1."""
    if len(a) != len(b) or len(a) < 2 or not (_absent(a, b) and _absent(b, a)):
        return False
    codings = [set(range(len(a))), set(range(1, len(a) + 1)), {-1, 1}]
    return set(a) in codings and set(b) in codings


def _absent(
    here: Mapping[str, int] | Mapping[int, int], there: Mapping[str, int] | Mapping[int, int]
) -> list[str]:
    """The values that are common here and never occur there."""
    scale = sum(there.values()) / sum(here.values())
    common = [x for x, count in here.items() if min(count * scale, 2 * count) >= EXPECTED_ROWS]
    return [str(value) for value in common if value not in there]


def _renamed(a: Counter[str], b: Counter[str], are_tables: bool) -> bool:
    if min(len(a), len(b)) > 1 and not a.keys() & b.keys():
        if len(a) == len(b) <= 3 and min(a.total(), b.total()) >= 2 * len(a):
            return True
        return are_tables and min(a.total() / len(a), b.total() / len(b)) >= 3
    only = [x for x in product(_absent(a, b), _absent(b, a)) if not spelling.in_one_series(*x)]
    if not are_tables or not only or max(len(a), len(b)) > 3 * FEW_VALUES:
        return False
    return 2 <= len(a) == len(b) <= 5 or any(spelling.resembles(*pair) for pair in only)


def _spelt_twice(counts: Counter[str]) -> str | None:
    """Labels that differ only in case are left to the agreement of levels."""
    alike = defaultdict(list)
    for label in {label.casefold(): label for label in sorted(counts)}.values():
        alike[spelling.folded(label)].append(label)
    found: Sequence[Sequence[str]] = [group for group in alike.values() if len(group) > 1]
    if not found and len(counts) <= FEW_VALUES:
        both = [
            (x, y) for x, y in product(sorted(counts), repeat=2) if x.casefold() != y.casefold()
        ]
        short = [pair for pair in both if spelling.abbreviates(*pair)]
        typed = [
            (x, y)
            for x, y in both
            if 20 * counts[x] <= counts[y] and len(y) > 3 and spelling.misspells(x, y)
        ]
        found = short if len({x for x, _ in short}) > 1 else typed
    return f"{'; '.join(map(listed, found[:4]))} are separate levels" if found else None


def _no_categories(counts: Counter[str]) -> str | None:
    quantity = r"[-+]?[0-9]+([.,][0-9]+)? ?[^\W\d]+( [0-9:.]+|,.*)?"
    # pandas writes durations so.
    enough = 4 if all(" days" in label for label in counts) else FEW_VALUES
    if len(counts) > enough and all(re.fullmatch(quantity, label) for label in counts):
        return f"They look like quantities, such as {quoted(min(counts))}; store plain numbers."
    if len(counts) > 3 * FEW_VALUES and len(counts) > 0.7 * counts.total():
        return "Most are in one row alone, as an identifier's are; remove the term, or group them."
    return None
