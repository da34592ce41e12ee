"""Totals, subtotals and headings of a pasted forest table, which would count its studies again."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from mcfusion_workers.kinds.studies.estimates import Estimates
from mcfusion_workers.kinds.studies.sheet import Sheet
from mcfusion_workers.kinds.studies.slips.coincidence import (
    RARE,
    Counts,
    Figures,
    figures_of,
    jointly,
)

# Only a second line of defence, for a summary whose studies have since been edited.
_SUMMARY_LABEL = re.compile(
    r"\W*((grand |sub-?)?totals?|overall|pooled|combined|summary|all (studies|trials))"
    r"( (effect|estimate|result)s?)?\s*([(,:\[].*)?"
    r"|.*\b((random|fixed|common)[- ]effects?|[REFC]E model|prediction interval)\b.*"
    r"|.*(I-squared|I\^?[2²] ?=|95 ?% ?CI).*",
    re.IGNORECASE,
)
# A match this loose is followed up, in case that others bear it out.
_SUGGESTIVE = 0.02
_MOST_SUBSETS = 5000
_MOST_LEVELS = 6


class _Match(NamedTuple):
    row: int
    parts: Sequence[int]
    chance: float
    """Of such a match in any of the places where it was sought."""


def summary_rows(sheet: Sheet, estimates: Estimates) -> dict[int, str]:
    """The rows that seem to summarise others, each with the evidence."""
    count = len(sheet.names)
    figures = figures_of(sheet, estimates)
    searches = [
        _after_their_parts(figures, range(count)),
        _after_their_parts(figures, range(count)[::-1]),
        *([match] for match in _anywhere(figures, count)),
    ]
    convincing = [found for found in searches if _joint_chance(found) < RARE]
    reasons = {}
    for match in min(convincing, key=_joint_chance, default=[]):
        parts = [sheet.row(part) for part in sorted(match.parts)]
        if len(parts) == 1:
            reasons[match.row] = f"repeats {parts[0]}"
        else:
            which = " and ".join(parts) if len(parts) == 2 else f"{len(parts)} other rows"
            reasons[match.row] = f"is {figures.relation} of {which}"
    labelled = [row for row, name in enumerate(sheet.names) if _SUMMARY_LABEL.fullmatch(name)]
    rest = np.delete(estimates.values, labelled)
    for row in labelled if len(rest) > 1 else ():
        if rest.min() <= estimates.values[row] <= rest.max() and _could_be_total(figures, row):
            reasons.setdefault(row, "is labelled like a summary")
    return dict(sorted(reasons.items()))


def summary_warning(sheet: Sheet, reasons: dict[int, str]) -> str:
    evidence = [f"{sheet.row(row)} {reason}" for row, reason in reasons.items()]
    more = f"; and {len(evidence) - 6} more" if len(evidence) > 6 else ""
    return sheet.source.about(
        f"{'; '.join(evidence[:6])}{more}. A total, subtotal or heading counts its studies again, "
        "so the answer looks more precise than it is. Delete every row that is not one study."
    )


def _could_be_total(figures: Figures, row: int) -> bool:
    if not isinstance(figures, Counts):
        return True
    return int((figures.counts <= figures.counts[row]).all(axis=1).sum()) > 2


def _joint_chance(matches: Sequence[_Match]) -> float:
    if all(len(match.parts) == 1 for match in matches):
        return 1.0  # Mere copies are reported as such.
    return jointly(match.chance for match in matches)


def _after_their_parts(figures: Figures, order: Sequence[int]) -> list[_Match]:
    """A group begins at the top or after another's summary, and groups may be nested."""
    studies: list[int] = []
    matches: list[_Match] = []
    starts = [0]
    for position, row in enumerate(order):
        groups = [studies[start:] for start in {0, *starts[-_MOST_LEVELS:]} if start < len(studies)]
        if matches:  # They may have been accidents.
            groups.append(list(order[:position]))
        tried = [(figures.chance(row, parts), parts) for parts in groups]
        chance, parts = min(tried, default=(1.0, []))
        if chance < _SUGGESTIVE:
            places = 1 if position == len(order) - 1 else len(order)
            matches.append(_Match(row, parts, chance * places * len(groups)))
            starts.append(len(studies))
        else:
            studies.append(row)
    return matches


def _anywhere(figures: Figures, count: int) -> Iterator[_Match]:
    """A table that has been sorted has its summaries in any place."""
    rows = range(count)
    for row in rows if count > 2 else ():
        others = [*rows[:row], *rows[row + 1 :]]
        yield _Match(row, others, figures.chance(row, others) * count)
    for size in range(2, count - 1) if isinstance(figures, Counts) else ():
        if math.comb(count, size) > _MOST_SUBSETS:
            break
        assert isinstance(figures, Counts)
        subsets = np.array(list(combinations(rows, size)))
        sums = figures.counts[subsets].sum(axis=1)
        for row in rows:
            for parts in subsets[(sums == figures.counts[row]).all(axis=1)].tolist():
                yield _Match(row, parts, figures.chance(row, parts) * count * len(subsets))
