"""Rows that are not one study each: totals, copies, arms of one trial, and skipped last rows."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.studies.sheet import Sheet

_TOTAL_LABEL = re.compile(
    r"\W*((grand |sub-?)?totals?|overall|pooled|combined|summary|all (studies|trials))"
    r"( (effect|estimate|result)s?)?\s*([(,:\[].*)?"
    r"|.*\b((random|fixed|common)[- ]effects?|[REFC]E model|prediction interval)\b.*"
    r"|.*(I-squared|I\^?[2²] ?=|95 ?% ?CI).*",
    re.IGNORECASE,
)
# A mark, a lead-in such as `Source:`, a legend, or a run of lower-case words with no year.
_FOOTNOTE = re.compile(r"[*†‡§¹²³(]|[#\[]\D|[a-z][.)] |[^\d:]*:|.*=|\D*( [a-z]+){3}\D*$")
# Two arms with fewer events can be the same by chance.
_ENOUGH_EVENTS = 10


def wrong_rows(sheet: Sheet, estimates: Vector) -> Iterator[str]:
    yield from _skipped_studies(sheet)
    totals = _labelled_totals(sheet, estimates) | _sums(sheet)
    if totals:
        evidence = "; ".join(f"{sheet.row(row)} {totals[row]}" for row in sorted(totals)[:6])
        yield sheet.finding(
            Check.TOTAL_ROW,
            f"{evidence}. If a row is a total, its studies count twice and the answer looks more "
            "precise than it is; delete it.",
        )
    elif "n_control" in sheet.columns:
        yield from _repeated_arms(sheet)


def _skipped_studies(sheet: Sheet) -> Iterator[str]:
    """A last study with no figures has the shape of a footnote, and the reader skips those."""
    for number, text in sorted(sheet.table.footnotes.items()):
        if _FOOTNOTE.match(text):
            return  # All that follows a note is taken for more of it.
        suspicion = (
            f"{quoted(text)} has no figures, and was skipped as a footnote. If it is a study, "
            "fill it in; if it is a note, begin it with `#`."
        )
        yield Check.SKIPPED_STUDY.finding(sheet.source.about(suspicion, number))


def _labelled_totals(sheet: Sheet, estimates: Vector) -> dict[int, str]:
    labelled = [row for row, name in enumerate(sheet.names) if _TOTAL_LABEL.fullmatch(name)]
    rest = np.delete(estimates, labelled)
    return {
        row: "is labelled like a total"
        for row in labelled
        if len(rest) > 1 and rest.min() <= estimates[row] <= rest.max()
    }


def _sums(sheet: Sheet) -> dict[int, str]:
    """Rows whose counts are the sum of all the others', or of a run just above or below."""
    if "n_control" not in sheet.columns:
        return {}
    counts, telling = _cells(sheet, "n_", "events_"), _is_telling(sheet)
    found: dict[int, str] = {}
    # Subtotals come first, and are then no part of a larger total.
    for row in np.argsort(counts.sum(axis=1)).tolist():
        studies = np.setdiff1d(np.arange(len(counts)), [row, *found])
        runs = (studies[studies < row][::-1], studies[studies > row])
        enough = len(studies) >= (2 if telling[row] else 3)
        sums = [counts[studies].sum(axis=0, keepdims=True)] if enough else []
        if telling[row] and "events_control" in sheet.columns:
            sums += [counts[run].cumsum(axis=0)[1:] for run in runs]
        if any((candidates == counts[row]).all(axis=1).any() for candidates in sums):
            found[row] = "is the sum of other rows"
    return found


def _repeated_arms(sheet: Sheet) -> Iterator[str]:
    arms, control = _cells(sheet, "_treated", "_control"), _cells(sheet, "_control")
    seen: dict[bytes, int] = {}
    for row in np.flatnonzero(_is_telling(sheet)).tolist():
        if (first := seen.setdefault(arms[row].tobytes(), row)) != row:
            yield sheet.finding(
                Check.REPEATED_STUDY,
                f"{sheet.row(first)} and {sheet.row(row)} have the same figures. If they are one "
                "study, it counts twice; keep one row.",
            )
            return
        if row and (control[row] == control[row - 1]).all():
            yield sheet.finding(
                Check.SHARED_CONTROL,
                f"{sheet.row(row - 1)} and {sheet.row(row)} have the same control arm. If they are "
                "arms of one trial, its controls count each time; combine its treated arms.",
            )
            return


def _is_telling(sheet: Sheet) -> Mask:
    """Rows whose figures seldom match others by chance, as those of small, round trials do."""
    sizes = _cells(sheet, "n_")
    telling: Mask = (sizes % 5 > 0).any(axis=1) | (sizes.min(axis=1) > 100)
    if "events_control" in sheet.columns:
        telling &= sheet.numbers("events_control") >= _ENOUGH_EVENTS
    return telling


def _cells(sheet: Sheet, *parts: str) -> Matrix:
    """The columns whose keys start or end with one of these."""
    keys = [key for key in sheet.columns if key.startswith(parts) or key.endswith(parts)]
    return np.column_stack([sheet.numbers(key) for key in keys])
