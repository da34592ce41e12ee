"""Whether two labels may be one thing, and whether one may stand for no value at all."""

from __future__ import annotations

import json
import os
import re
import unicodedata
from collections.abc import Collection, Iterable
from difflib import SequenceMatcher

from mcfusion_core.text import shown

_MARK = re.compile(r"[-.?_*/#…]+|\.[a-z]|#.*[!?]|[#<]?n[./]? ?a\.?>?|nan|nat|null|\\n|-9+|9{3,}")
# Only where a label silently joins one side of a test. As a level of its own it may be meant.
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|not(known|recorded|available|stated|reported)|don'?tknow|refused|n/?[dkrs]"
    r"|unbekannt|fehlend|fehlt|ka|keineangabe|inconnue?|manquante?|nsp|nonrenseignee?|onbekend"
    r"|desconocid[oa]|desconhecid[oa]|sindatos?|s/d|ignorado|sconosciut[oa]|mancante|okand|ukendt"
    r"|ukjent|nieznany|brakdanych|bilinmiyor|неизвестно|нетданных|н/д|不明|未知|不详|99"
)


def folded(label: str) -> str:
    """Equal for labels that differ only in case, accents, spacing or the stops between words."""
    text = unicodedata.normalize("NFKD", label.casefold())
    text = re.sub("[\u0300-\u036f]", "", re.sub("[‐-―−]", "-", text))
    text = re.sub(r"(?<=[^\W\d])[-_.]+(?=[^\W_])|(?<=[^\W\d])\.$", "", text)
    return unicodedata.normalize("NFC", text.replace(" ", ""))


def common_start(labels: Iterable[str]) -> str:
    return os.path.commonprefix(list(labels))  # noqa: RUF071 - these are no paths


def abbreviates(short: str, long: str) -> bool:
    """Such as `F` or `fem.` for `female`, but not `A` for `AB` or `II` for `III`."""
    short, long = folded(short), folded(long)
    return short.isalpha() and long.startswith(short) and len(long) >= max(3, len(short) + 2)


def in_one_series(one: str, other: str) -> bool:
    """Such as `10 mg` and `20 mg`, or `drug A` and `drug B`: alike, and meant to differ."""
    digits = [re.findall("[0-9]+", label) for label in (one, other)]
    if all(digits):
        return digits[0] != digits[1]
    tags = [re.fullmatch(r"(.*[a-z _-])([A-Z]|[IVX]+)|(.*[ _-])([a-z])", x) for x in (one, other)]
    stems = {tag and (tag[1] or tag[3]) for tag in tags}
    return all(tags) and len(stems) == 1 and folded(one) != folded(other)


def misspells(one: str, other: str) -> bool:
    """One letter is wrong, missing or swapped with its neighbour."""
    if in_one_series(one, other):
        return False
    one, other = folded(one), folded(other)
    if min(len(one), len(other)) < 3 or max(len(one), len(other)) < 4:
        return False
    start = len(common_start([one, other]))
    a, b = one[start:], other[start:]
    swapped = a[:2] == b[1::-1] and a[2:] == b[2:]
    return (start > 0 and (a[1:] in (b, b[1:]) or a == b[1:])) or swapped


def resembles(one: str, other: str) -> bool:
    if in_one_series(one, other):
        return False
    close = SequenceMatcher(None, folded(one), folded(other)).ratio() >= 0.8
    return close or abbreviates(one, other) or abbreviates(other, one)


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
