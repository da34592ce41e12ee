"""Users' text: decoding it, and quoting it in messages."""

from __future__ import annotations

import codecs
import difflib
import re
from collections.abc import Iterable

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
LEGACY_ENCODING = "cp1252"
# Its mark, an accented letter, a curly quote or a run of other letters: nonsense in Windows-1252.
_PARTLY_UTF8 = re.compile(
    rb"^\xef\xbb\xbf|\xc3[\x80-\xbf]|\xe2\x80|([\xc2-\xef][\x80-\xbf]{1,2}){3}"
)
_YEAR = 31_557_600


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, if the first bytes of a text show it."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:1024:2].count(0), head[1:1024:2].count(0)
    if max(even, odd) > max(min(len(head), 1024) // 8, 8 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(raw: bytes) -> tuple[str, str]:
    """The text and its encoding. Raises `UnicodeDecodeError` unless one encoding fits it all."""
    encoding = wide_encoding(raw) or "utf-8"
    try:
        return raw.decode(encoding).lstrip("\ufeff"), encoding
    except UnicodeError:
        if encoding != "utf-8" or _PARTLY_UTF8.search(raw):
            raise
        return raw.decode(LEGACY_ENCODING), LEGACY_ENCODING


def undecodable(error: UnicodeDecodeError) -> str:
    line = error.object.count(b"\n", 0, error.start) + 1
    return f"is not text in one encoding (see line {line})"


def shown(value: object, width: int = 60) -> str:
    """On one printable line of limited length."""
    text = str(value)
    text = text if len(text) <= width else text[: width - 1] + "…"
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(value: object) -> str:
    return f"`{shown(value)}`"


def listed(values: Iterable[object], most: int = 12) -> str:
    items = list(values)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + more


def natural_order(value: object) -> tuple[list[str], str]:
    """A sort key that puts `site-2` before `site-10`."""
    parts = re.split(r"([0-9]+)", str(value))
    return [part.zfill(30) if odd % 2 else part for odd, part in enumerate(parts)], str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(word: object, options: Iterable[str]) -> str:
    """The end of a sentence about an unknown word: the nearest option, or else all of them."""
    known = {option.casefold(): option for option in options}
    close = difflib.get_close_matches(str(word)[:200].casefold(), known, n=1)
    if close:
        return f"did you mean {quoted(known[close[0]])}?"
    return f"use one of {listed(known.values(), 20)}"


def duration(seconds: float) -> str:
    if seconds > 1e9 * _YEAR:
        return "over a billion years"
    for unit, size in (("years", _YEAR), ("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} seconds"
