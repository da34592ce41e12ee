"""A last study with no figures has the shape of a footnote, and the table reader skips those."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from mcfusion_core.text import quoted
from mcfusion_workers.io.tables.cells import marks_of
from mcfusion_workers.kinds.studies.sheet import Sheet, unfilled

_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")
_NOTE_MARK = re.compile(r"[#*†‡§¹²³(\[]|[a-z1-9][.)] ")


def studies_among_footnotes(sheet: Sheet) -> Iterator[str]:
    """Refuses a skipped row that is like the labels above it, and warns of a doubtful one."""
    footnotes, first = sorted(sheet.table.footnotes.items()), sheet.table.header[0]
    if not footnotes:
        return
    cells = sheet.table.read({"first": first}, {"first"})["first"].dropna() if first else []
    labels = [cell for cell in cells if not marks_of(cell)]
    if first and not labels and sheet.columns.get("label") != first:
        return
    for number, text in footnotes:
        if _NOTE_MARK.match(text) and 2 * sum(bool(_NOTE_MARK.match(x)) for x in labels) <= len(
            labels
        ):
            return
        if _like_labels(text, labels):
            key, column = next(iter(sheet.columns.items()))
            raise sheet.source.fault(f"the study {quoted(text)} {unfilled(key)}", number, column)
        if _like_a_note(text, labels):
            return  # All that follows a note is taken for more of it.
        yield sheet.source.about(
            f"{quoted(text)} has no figures, and was skipped as a footnote. If it is a study, "
            "fill it in; if it is a note, begin it with `#`.",
            number,
        )


def _like_labels(text: str, labels: Sequence[str]) -> bool:
    if not labels or _has_new_punctuation(text, labels):
        return False
    words, known = text.split(), {word for label in labels for word in label.split()}
    extra = len(words) - max(len(label.split()) for label in labels)
    if sum(label.split()[0] == words[0] for label in labels) > 1:
        return extra <= 2
    if _NOTE_MARK.match(text):
        return True  # The labels are numbered too.
    new = [word for word in words[1:2] if word.islower() and word not in {"et", "and", *known}]
    if new and words[0].istitle():
        return False  # It begins as a sentence does.
    dated = _YEAR.search(text) and any(map(_YEAR.search, labels))
    return extra <= (5 if dated else 1)


def _like_a_note(text: str, labels: Sequence[str]) -> bool:
    longest = max((len(label.split()) for label in labels), default=1)
    if _has_new_punctuation(text, labels):
        return "=" in text or not re.search(r"\d", text.partition(":")[0])
    # A long name has capitals, where a sentence has few.
    words = text.split()
    prose = 2 * sum(word.islower() for word in words) > len(words)
    return prose and len(words) > longest + 2 and not _YEAR.search(" ".join(words[:2]))


def _has_new_punctuation(text: str, labels: Sequence[str]) -> bool:
    return any(mark in text and not any(mark in label for label in labels) for mark in ":=")
