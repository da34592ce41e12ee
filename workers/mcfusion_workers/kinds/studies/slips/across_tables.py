"""Slips that show when all of a job's studies are put together."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

from mcfusion_core.checks import Check
from mcfusion_core.text import listed
from mcfusion_workers.kinds.studies.study import StudyTable


def slips_across(tables: Sequence[StudyTable]) -> Iterator[str]:
    if repeat := next(_repeats(tables), None):
        yield Check.REPEATED_STUDY.finding(
            f"{repeat}. If these are the same people, they count each time; keep one row for each "
            "study."
        )
    measures = {table.measure for table in tables if table.measure}
    if any(measure.endswith("_ratio") for measure in measures - {"log_ratio"}):
        measures.discard("log_ratio")  # A reported ratio may be of either sort.
    if len(measures) > 1:
        yield Check.MIXED_MEASURES.finding(
            f"The entries pool different measures as one `mu`: {listed(sorted(measures))}. If that "
            "is not meant, give them all the same `measure`."
        )


def _repeats(tables: Sequence[StudyTable]) -> Iterator[str]:
    names = defaultdict(list)
    first_with: dict[tuple[float, float], int] = {}
    copies: dict[tuple[int, int], dict[tuple[float, float], str]] = defaultdict(dict)
    for number, table in enumerate(tables):
        for study in table.studies:
            if study.labelled:
                # Each table may number its own studies from 1.
                names[_plain(study.name), study.name.isdigit() and number].append(study.name)
            if (figures := (study.estimate, study.se)) in first_with:
                copies[first_with[figures], number][figures] = study.name
            first_with.setdefault(figures, number)
    if repeated := [group[0] for group in names.values() if len(group) > 1]:
        yield f"The labels {listed(repeated)} appear more than once"
    for pair, copied in copies.items():
        # A few rounded figures can be the same by chance.
        if len(copied) >= max(3, min(len(tables[number].studies) for number in pair) / 2):
            yield f"{listed(copied.values())} have the same figures as earlier studies"


def _plain(label: str) -> str:
    """Equal for labels that differ only in case, spacing, punctuation or Latin accents."""
    text = re.sub(r"[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label)).casefold()
    text = re.sub(r"\bet al\b", "", text)
    return re.sub(r"(?<!\d)[\s.,;:()\[\]*_]+|[\s.,;:()\[\]*_]+(?!\d)", "", text) or label
