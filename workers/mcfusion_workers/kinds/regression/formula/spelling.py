"""Whether two labels may be one thing, and whether one may stand for no value at all."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Collection, Iterable

from mcfusion_core.text import shown

_MARK = re.compile(r"[-.?_*/#…]+|\.[a-z]|#.*[!?]|[#<]?n[./]? ?a\.?>?|nan|nat|null|\\n|-9+|9{3,}")
# Only where a label silently joins one side of a test. As a level of its own it may be meant.
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|not(known|recorded|available|stated|reported)|don'?tknow|refused|n/?[dkrs]"
    r"|99"
)


def folded(label: str) -> str:
    """Equal for labels that differ only in case, accents, spacing or the stops between words."""
    text = unicodedata.normalize("NFKD", label.casefold())
    text = re.sub("[\u0300-\u036f]", "", re.sub("[‐-―−]", "-", text))
    text = re.sub(r"(?<=[^\W\d])[-_.]+(?=[^\W_])|(?<=[^\W\d])\.$", "", text)
    return unicodedata.normalize("NFC", text.replace(" ", ""))


def marks_of_missing(labels: Collection[str], words: bool = False) -> list[str]:
    """Those labels that usually stand for a missing value."""
    signs = any("+" in label for label in labels)
    initials = len(labels) > 1 and all(re.fullmatch("[A-Z]{2}", label) for label in labels)
    numbered = sum(label.lstrip("-").isdigit() and len(label) > 2 for label in labels) > 3
    return [
        label
        for label in sorted(labels)
        if _MARK.fullmatch(re.sub("[–—]", "-", label.casefold()))
        or (words and _UNKNOWN.fullmatch(folded(label)))
        # A test's result, a region's code and a clinic's number.
        if not ((signs and set(label) <= set("-–")) or initials or (numbered and label.isdigit()))
    ]


def missing_key(column: str, values: Iterable[str | int | float]) -> str:
    """What to add to the entry."""
    cells = [shown(value) if isinstance(value, str) else value for value in values]
    return f"`missing: {json.dumps({shown(column): cells}, ensure_ascii=False)}`"
