"""Labels: when two are one group, when they may be meant as one, and which stand for no value."""

from __future__ import annotations

import hashlib
import json
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from mcfusion_core.text import shown
from mcfusion_workers.kinds.regression.formula.expressions import Expression

_TIMESTAMP = re.compile(
    r"(?P<date>\d{4}-\d\d-\d\d)[ T](?P<time>\d\d:\d\d:\d\d)"
    r"(?:(?P<fraction>\.\d*[1-9])0*|\.0+)?(?:Z|\+00:?00)?"
)
# What a label keeps when it is pasted from a web page, from Markdown or from a terminal.
_MARKUP = re.compile(r"</?(?:[biup]|em|strong|span|br)\b[^<>]*>|^\*\*|\*\*$|\x1b\[[0-9;]*m")
_MARK = re.compile(r"[-.?_*/#…]+|\.[a-z]|#.*[!?]|[#<]?n[./]? ?a\.?>?|nan|nat|null|\\n|-9+|9{3,}")
# Only where a label silently joins one side of a test. As a level of its own it may be meant.
_UNKNOWN = re.compile(
    r"unk(nown)?|missing|not(known|recorded|available|stated|reported)|don'?tknow|refused|n/?[dkrs]"
    r"|99"
)


@dataclass(frozen=True)
class Grouping:
    """Rows are in one group if they agree in all of these factors. With none, all rows are."""

    name: str
    factors: tuple[Expression, ...]


def canonical_label(label: str) -> str:
    """`7.0` is `7`, as one format stores what another does not. `07` and `1.10` are left alone."""
    whole = re.fullmatch(r"-?[0-9]+\.0", label)
    return label.partition(".")[0] if whole else canonical_time(label)


def canonical_time(label: str) -> str:
    """An ISO timestamp without its idle zeros, so that midnight is its date. Other labels stay."""
    if not (stamp := _TIMESTAMP.fullmatch(label)):
        return label
    return f"{stamp['date']} {stamp['time']}{stamp['fraction'] or ''}".removesuffix(" 00:00:00")


def loose_label(label: str) -> str:
    """Equal for labels that may be one group spelt in two ways."""
    if not label.isascii():  # Full-width signs, and the digits of other scripts.
        label = unicodedata.normalize("NFKC", label)
        label = re.sub(r"\d", lambda digit: str(int(digit[0])), label)
    spaced = re.sub(r"[\s_/‐-―−-]+", " ", _MARKUP.sub("", label).casefold())
    return re.sub(r"(?<![0-9])0+(?=[0-9])|(?<=[0-9])[.,]0+(?![0-9])", "", spaced)


def digest(parts: Sequence[str]) -> int:
    hashed = hashlib.blake2b(json.dumps(parts).encode(), digest_size=8)
    return int.from_bytes(hashed.digest(), signed=True)


def folded(label: str) -> str:
    """Equal for labels that differ only in case, accents, spacing or the stops between words."""
    text = unicodedata.normalize("NFKD", _MARKUP.sub("", label).casefold())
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
