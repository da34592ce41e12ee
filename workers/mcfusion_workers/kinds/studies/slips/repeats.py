"""The same people in more than one row: a second outcome, a second arm, or a second copy."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from mcfusion_core.text import listed, quoted
from mcfusion_workers.kinds.studies.estimates import Estimates
from mcfusion_workers.kinds.studies.sheet import Sheet
from mcfusion_workers.kinds.studies.slips import coincidence
from mcfusion_workers.kinds.studies.slips.coincidence import RARE, figures_of
from mcfusion_workers.kinds.studies.study import Study

T = TypeVar("T")
_CURE = (
    "Rows are taken to be independent, so the same people count each time. Keep one row for each "
    "study"
)


def repeated_studies(tables: Sequence[Sequence[Study]]) -> Iterator[str]:
    """Among all the tables of a job."""
    studies = [(number, study) for number, table in enumerate(tables) for study in table]
    labelled = [(number, study) for number, study in studies if study.labelled]
    # Each table may number its own studies from 1.
    groups = _alike(labelled, lambda one: (_plain(one[1].name), one[1].name.isdigit() and one[0]))
    if groups:
        names = listed(group[0][1].name for group in groups)
        yield (
            f"The labels {names} appear more than once. {_CURE}, or if they are separate studies "
            "give them different labels."
        )
        return
    copies = defaultdict(list)
    for group in _alike(studies, lambda one: (one[1].estimate, one[1].se)):
        if (first := group[0][0]) != (last := group[-1][0]):
            copies[first, last].append(group[-1][1].name)
    for (first, last), copied in copies.items():
        if len(copied) >= max(3, min(len(tables[first]), len(tables[last])) / 2):
            yield f"{listed(copied)} have the same figures as studies in another table. {_CURE}."


def repeated_rows(sheet: Sheet, estimates: Estimates, ignored: Collection[int]) -> Iterator[str]:
    """Within a table, where its labels do not show it."""
    rows = [row for row in range(len(sheet.names)) if row not in ignored]
    if _alike([row for row in rows if sheet.labelled[row]], lambda row: _plain(sheet.names[row])):
        return
    if column := _unnamed_labels(sheet):
        yield sheet.source.about(
            f"the column {quoted(column)} seems to name the studies, and it repeats. {_CURE}, or "
            "if they are separate studies name a column that tells them apart with `label`."
        )
        return
    pairs = math.comb(len(rows), 2)
    for what, key, chance in _comparisons(sheet, estimates):
        groups = _alike(rows, key)
        # The number of accidents among the pairs is about Poisson.
        expected = np.sort([pairs * chance(group[0], group[1]) for group in groups])
        if (np.cumprod(expected / np.arange(1, len(groups) + 1)) < RARE).any():
            groups.sort(key=lambda group: chance(group[0], group[1]))
            sets = "; ".join(" and ".join(map(sheet.row, group[:3])) for group in groups[:4])
            yield sheet.source.about(f"these rows have the same {what}: {sets}. {_CURE}.")
            return


def _comparisons(
    sheet: Sheet, estimates: Estimates
) -> Iterator[tuple[str, Callable[[int], Hashable], Callable[[int, int], float]]]:
    """What rows may share, how to tell, and the chance that two studies would."""
    counted = "events_treated" in sheet.columns
    figures = figures_of(sheet, estimates)
    yield (
        "figures",
        lambda row: (estimates.values[row], estimates.se[row]),
        lambda row, other: figures.chance(row, [other]),
    )
    if "n_control" not in sheet.columns:
        return
    sizes = sheet.sizes
    yield (
        "sizes in both arms",
        lambda row: tuple(sizes[row]),
        lambda row, other: coincidence.chance_of_sizes(sizes[row], sizes[[other]]),
    )
    arm = np.column_stack([sheet.numbers(key) for key in sheet.columns if "_control" in key])

    def chance_of_arm(row: int, other: int) -> float:
        size = sizes[row, 1]
        # A mean and an sd have two digits each, at the least.
        rest = coincidence.chance_of_events(arm[row, 0], size) if counted else 0.003
        return coincidence.chance_of_size(size, sizes[[other], 1]) * rest

    yield "control arm", lambda row: tuple(arm[row]), chance_of_arm


def _unnamed_labels(sheet: Sheet) -> str | None:
    """A column of text whose many values each recur with the few of another: study by outcome."""
    count = len(sheet.names)
    levels = {name: cells.nunique() for name, cells in sheet.others.items()}
    texts = [name for name, cells in sheet.others.items() if cells.dtype == "category"]
    if "label" in sheet.columns or any(levels[name] == count for name in texts):
        return None
    for name in texts:
        for other, few in levels.items():
            crossed = 2 <= few <= levels[name] and 3 <= levels[name] <= 0.75 * count
            # The chance that two unrelated columns would never repeat a pair of values.
            chance = np.prod(1 - np.arange(count) / (few * levels[name])) if crossed else 1.0
            if other != name and chance < 0.02:
                both = pd.DataFrame({0: sheet.others[name], 1: sheet.others[other]})
                if not both.duplicated().any():
                    return name
    return None


def _plain(label: str) -> str:
    """Equal for labels that differ only in case, spacing, punctuation or Latin accents."""
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    text = re.sub(r"\bet al\b", "", text)
    return re.sub(r"(?<!\d)[\s.,;:()\[\]*_]+|[\s.,;:()\[\]*_]+(?!\d)", "", text) or label


def _alike(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return [group for group in groups.values() if len(group) > 1]
