"""From stored cells to numbers, booleans or categories, with nothing guessed in silence."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pandas.core.arrays.arrow.extension_types
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.numerics.arrays import Indices, Mask, Vector
from mcfusion_core.text import listed, quoted
from mcfusion_workers.io.tables.categories import labelled, means_no_answer, merged_order, set_apart
from mcfusion_workers.io.tables.source import Source

NESTED = (
    "holds lists or records, or other objects; give each value a column of its own, as a number or "
    "text"
)
DATES = "dates or times"
_COUNT_DAYS = "for a date's number of days write `days(name)` in a formula"
_PADDING = " \t\r\n\xa0\u2007\u2009\u202f\u200b\u200e\u200f\u3000\ufeff"
_MISSING_TEXT = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N"]
# Among numbers these can mean nothing else, though among words `None` and `-` may be levels.
_MISSING_NUMBER = r"(?i)|n/?a|n\.a\.|[-+]?nan|null|none|missing|<na>|\\N|#n/a|#null!|[.?–—-]|--"
_NUMBER = {
    mark: rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+|[1-9]\d{{0,2}}([{other} ]\d{{3}})+([{mark}]\d*)?)"
    r"([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)"
    for mark, other in (".,", ",.")
}
# Money, percentages, limits of detection, units, dates and times.
_NEARLY_NUMBER = (
    r"[-+('=]?[$€£¥<>≤≥]? ?[-+]?[\d., ]*\d ?[%€$£)-]?|[-+]?\d+[.,]\d+ ?[^\d]{1,5}"
    r"|\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?|\d+:\d\d(:\d\d)?"
)
_DATE = r"\d{4}-\d\d-\d\d.*"
_AMOUNT = r"[$€£¥]?-?\d[\d.,]* ?[\pL%€$£]{0,8}"
_RANGE = rf"{_AMOUNT} ?([-–—]|to) ?<?{_AMOUNT}"
_OPEN_RANGE = rf"([<>]=?|[≤≥]) ?{_AMOUNT}|{_AMOUNT}\+"
_DOSE = r"\d+([.,]\d+)? ?\pL[\pL/]*"
_MOST_DOSES = 10
_PLAIN = {mark: re.compile(pattern, re.ASCII) for mark, pattern in _NUMBER.items()}
_POWERS_OF_TEN = np.array([float(10**k) for k in range(64)])
_TICKS_IN_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def tidy(text: str) -> str:
    text = text.strip(_PADDING)
    if len(text) > 1 and text[0] == text[-1] == '"' and text.count('"') == 2:
        text = text[1:-1]  # Quotes after a space are not taken for quotes by a CSV parser.
    return unicodedata.normalize("NFC", " ".join(text.split()))


def marks_of(cell: str) -> set[str]:
    """The decimal marks under which the cell is a number."""
    return {mark for mark, pattern in _PLAIN.items() if pattern.fullmatch(cell)}


def evident_marks(cells: Iterable[str]) -> set[str]:
    """`1.5` shows the mark, whereas `1.500` might be fifteen hundred."""
    return {marks.pop() for marks in map(marks_of, cells) if len(marks) == 1}


def _canonical(cell: str) -> str | float:
    """Equal for `-99` and `-99.0`."""
    cell = tidy(cell)
    return float(cell) if re.fullmatch(r"[-+]?[0-9]+(\.[0-9]*)?", cell) else cell


def _matches(cells: pa.Array, pattern: str) -> Mask:
    found: Mask = np.asarray(pc.match_substring_regex(cells, f"^(?:{pattern})$"))
    return found


@dataclass
class Column:
    source: Source
    name: str
    rows: Indices | range
    mark: str | None
    has_nulls: bool
    lists_levels: bool = False
    """The levels of an unordered categorical are in an order that someone chose."""
    value_labels: Mapping[float, str] = field(default_factory=dict)
    missing: Sequence[str] = ()
    """Cells that the job declares to stand for no value."""
    holds: str | None = None
    """What it holds, in words, if that is not plain though its type is."""
    repeats: Indices | slice = field(default_factory=lambda: slice(None))
    """For each row, its cell among those stored. A dictionary's are never spelt out by row."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self, stored: pa.ChunkedArray, as_labels: bool, is_categorical: bool) -> Any:
        if self.value_labels:
            return self._labelled(self._declared(_floats(stored)), as_labels)
        if not pa.types.is_dictionary(stored.type):
            return self._values(self._plain(stored, as_labels), as_labels)
        cells, self.repeats = cells_in_use(stored)
        as_labels = as_labels or is_categorical
        values = self._values(self._plain(cells, as_labels), as_labels)
        if not (is_categorical and (stored.type.ordered or self.lists_levels)):
            return values
        order = merged_order(self._levels(chunk.dictionary) for chunk in stored.chunks)
        if order is None or not set(values.categories) <= set(order):
            return values
        return values.set_categories(pd.Index(order, dtype=object), ordered=stored.type.ordered)

    def _levels(self, dictionary: pa.Array) -> list[str]:
        quiet = replace(self, repeats=slice(None), notes=[], warnings=[])
        levels = quiet._values(quiet._plain(pa.chunked_array([dictionary]), True), True)
        return list(levels.dropna().unique())

    def _plain(self, stored: pa.ChunkedArray, as_labels: bool) -> pa.ChunkedArray:
        """As numbers, truth values or text."""
        kind = stored.type
        if pa.types.is_nested(kind):
            raise self._fault(NESTED)
        if pa.types.is_duration(kind):
            self._warn("holds durations, which were read in days; for another unit store numbers")
            return in_days(stored)
        if kind in (pa.float32(), pa.float16()):
            return pa.chunked_array([pa.array(as_typed(stored.to_numpy()), from_pandas=True)])
        if kind in (pa.string_view(), pa.binary_view()):
            stored = stored.cast(pa.large_binary())
        if not (holds := self.holds or unusual(stored)):
            return stored
        if not as_labels and self.source.used_by != "function":
            are_dates = holds == DATES and _matches(as_text(stored.drop_null()[:1]), _DATE).any()
            cure = self._cure(are_dates, "convert it to numbers")
            raise self._fault(f"holds {holds}, not plain numbers; {cure}")
        return as_text(stored)

    def _cure(self, are_dates: bool | np.bool, otherwise: str) -> str:
        can_count_days = are_dates and self.source.used_by == "formula"
        return self.source.or_as_categories(_COUNT_DAYS if can_count_days else otherwise)

    def _labelled(self, values: Vector, as_labels: bool) -> Any:
        distinct = np.unique(values[~np.isnan(values)])
        named = np.isin(distinct, list(self.value_labels))
        if as_labels or (named.all() and named.any()):
            return labelled(values, self.value_labels)
        if not named.any():
            return values
        special = [x for x in distinct[named] if means_no_answer(self.value_labels[x])]
        if named.mean() <= 0.5:
            special = sorted({*special, *set_apart(distinct[named], distinct[~named])})
        if special:
            meanings = ", ".join(f"{x:g} means {quoted(self.value_labels[x])}" for x in special[:6])
            self._warn(
                f"was read as numbers, though {meanings}; if that is no measurement, declare it "
                "missing",
                Check.MISSING_CODE,
            )
        elif named.mean() > 0.5:
            self._warn(
                f"was read as numbers, since {distinct[~named][0]:g} has no value label; "
                + self.source.or_as_categories("label it")
            )
        else:
            self._note("only some values have labels, so it was read as numbers")
        return values

    def _values(self, stored: pa.ChunkedArray, as_labels: bool) -> Any:
        kind = stored.type
        numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind)
        if self.missing:
            values = replace(self, missing=())._values(self._without_marks(stored), as_labels)
            return self._declared(values) if isinstance(values, np.ndarray) else values
        if not as_labels and (numeric or pa.types.is_decimal(kind) or pa.types.is_null(kind)):
            return _floats(stored)[self.repeats]
        if not as_labels and not self.has_nulls and (self.source.decimal or self.mark) == ".":
            with suppress(pa.ArrowInvalid):  # Clean numbers, which need no closer look.
                return _floats(stored)
        with self.source.reading():
            if pa.types.is_floating(kind):
                stored = pa.chunked_array([pa.array(_floats(stored), from_pandas=True)])
            encoded = pc.dictionary_encode(stored, null_encoding="encode").combine_chunks()
            distinct = encoded.dictionary.cast(pa.string()).fill_null("")
        cells, codes = pc.utf8_trim(distinct, _PADDING), np.asarray(encoded.indices)[self.repeats]
        if not as_labels and (numbers := self._numbers(cells, codes)) is not None:
            return numbers[codes]
        return self._words(cells, codes, as_labels)

    def _without_marks(self, stored: pa.ChunkedArray) -> pa.ChunkedArray:
        encoded = pc.dictionary_encode(stored, null_encoding="encode").combine_chunks()
        cells = encoded.dictionary.cast(pa.string()).fill_null("").to_pylist()
        marks = {_canonical(mark) for mark in self.missing}
        marked = np.array([_canonical(cell) in marks for cell in cells], dtype=bool)
        return pc.if_else(marked[np.asarray(encoded.indices)], None, stored)

    def _declared(self, values: Vector) -> Vector:
        """With NaN for each number that is declared missing, itself or by its value label."""
        marks = {_canonical(mark) for mark in self.missing}
        codes = [code for code, label in self.value_labels.items() if label in marks]
        values[np.isin(values, [*codes, *(x for x in marks if isinstance(x, float))])] = np.nan
        return values

    def _numbers(self, cells: pa.Array, codes: Indices) -> Vector | None:
        """The value of each distinct cell, or None if the column holds words."""
        cells = pc.replace_substring(pc.utf8_trim(cells, '"'), "−", "-")
        cells = pc.replace_substring_regex(cells, "(\\d)['’\xa0\u2009\u202f](\\d)", r"\1 \2")
        absent = _matches(cells, _MISSING_NUMBER)
        if absent.all():
            return None
        marks = [self.source.decimal] if self.source.decimal else [".", ","]
        fits = {mark: _matches(cells, _NUMBER[mark]) | absent for mark in marks}
        valid = [mark for mark in marks if fits[mark].all()]
        if not valid:
            numeric = _matches(cells, "|".join([*_NUMBER.values(), _NEARLY_NUMBER])) & ~absent
            if max(numeric[~absent].mean(), numeric[codes][~absent[codes]].mean()) < 0.5:
                return None
            if _are_bands(cells.filter(~absent), numeric[~absent], len(codes)):
                return None
            best = max(fits.values(), key=lambda fit: int(fit[codes].sum()))
            if self.source.used_by == "function" and not best[~absent].any():
                return None
            are_dates = _matches(cells, _DATE)[~absent].all()
            cure = self._cure(are_dates, "convert it to numbers" if are_dates else "correct it")
            raise self._cell_fault(cells, codes, ~best, f"is not a plain number; {cure}")
        self._note_missing(cells.filter(absent).to_pylist())
        cells = pc.if_else(absent, "nan", cells)
        mark = self.source.decimal or self._choose_mark(cells, codes, valid)
        if mark == "," and _matches(cells, ".*,.*").any():
            self.notes.append(self.source.about("commas in numbers were read as decimal marks."))
        if self.has_nulls:
            self._note("numbers stored as text were read as numbers")
        cells = pc.replace_substring_regex(cells, "[, ]" if mark == "." else "[. ]", "")
        return _floats(pc.replace_substring(cells, ",", "."))

    def _choose_mark(self, cells: pa.Array, codes: Indices, valid: list[str]) -> str:
        mark = valid[0] if len(valid) == 1 else self.mark
        doubtful = _matches(cells, {".": ".*,.*", ",": r".*\..*", None: ".*[.,].*"}[mark])
        # Only a cell such as 1,234.5 or 1,234,567 proves that thousands are being separated.
        if doubtful.any() and not _matches(cells, ".*[.,].*[.,].*").any():
            raise self._cell_fault(
                cells,
                codes,
                doubtful,
                "may have a decimal mark or a thousands separator; set the entry's `decimal` to "
                '"." or ","',
            )
        return mark or "."

    def _words(self, cells: pa.Array, codes: Indices, as_labels: bool) -> Any:
        words = [tidy(cell) for cell in cells.to_pylist()]
        absent = {""} if self.has_nulls else {"", *_MISSING_TEXT}
        self._note_missing(absent.intersection(words))
        present = set(words) - absent
        if {word.lower() for word in present} <= {"true", "false"}:
            if not as_labels:
                truths = [None if word in absent else word.lower() == "true" for word in words]
                return pd.array(truths, dtype="boolean")[codes]
            words = [word if word in absent else word.title() for word in words]
        elif (self.source.decimal or self.mark) == "," and all(
            re.fullmatch(r"[-+]?\d+(,\d+)?", word) for word in present
        ):
            words = [word.replace(",", ".") for word in words]
        levels = pd.Index(sorted(set(words) - absent), dtype=object)
        return pd.Categorical.from_codes(levels.get_indexer(words)[codes], levels)

    def _note_missing(self, spellings: Iterable[str]) -> None:
        if spelt := sorted(set(spellings) - {""}):
            self._note(f"{listed(spelt)} was read as a missing value")

    def _note(self, sentence: str) -> None:
        self.notes.append(self.source.about(f"{sentence}.", column=self.name))

    def _warn(self, sentence: str, check: Check | None = None) -> None:
        warning = self.source.about(f"{sentence}.", column=self.name)
        self.warnings.append(check.finding(warning) if check else warning)

    def _fault(self, message: str, row: int | None = None) -> InvalidInput:
        return self.source.fault(message, row, self.name)

    def _cell_fault(self, cells: pa.Array, codes: Indices, bad: Mask, message: str) -> InvalidInput:
        first = int(bad[codes].argmax())
        return self._fault(f"{quoted(cells[codes[first]].as_py())} {message}", self.rows[first])


def _are_bands(cells: pa.Array, look_numeric: Mask, rows: int) -> bool:
    """As `<25` and `25-29` are, or a few doses such as `0.2cwt`. Among numbers, `<5` is no band."""
    numbers = _matches(cells, "|".join(_NUMBER.values()))
    ranges = _matches(cells, _RANGE) & ~numbers  # `1e-5` is no range.
    if numbers.any() and not ranges.any():
        return False
    bands = ranges | _matches(cells, _OPEN_RANGE)
    if len(cells) <= min(_MOST_DOSES, rows / 2):
        bands |= _matches(cells, _DOSE)
    return bool(bands.sum() >= (look_numeric & ~bands).sum())


def as_typed(short: NDArray[np.floating[Any]]) -> Vector:
    """Short floats as the shortest decimals that give them, so that 5.7 equals a formula's 5.7.

    Printing and parsing each would do the same, several times more slowly.
    """
    fewest = np.finfo(short.dtype).precision
    with np.errstate(all="ignore"):
        values = short.astype(float)
        for start in range(0, len(short), 2**14):  # In blocks that stay in the cache.
            stored, block = short[start : start + 2**14], values[start : start + 2**14]
            left = np.flatnonzero(np.isfinite(stored) & (stored != 0))
            places = fewest - 1 - np.floor(np.log10(np.abs(block[left]))).astype(int)
            while len(left):
                # Only positive powers of ten are exact.
                up, down = _POWERS_OF_TEN.take([places, -places], mode="clip")
                rounded = np.rint(stored[left] * up / down) * down / up
                block[left] = rounded
                differs = np.flatnonzero(rounded.astype(short.dtype) != stored[left])
                left, places = left[differs], places[differs] + 1
    return values


def _floats(stored: pa.ChunkedArray) -> Vector:
    # Copied, so that Arrow's pool can reuse its memory for the next file.
    return np.array(stored.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def unusual(stored: pa.ChunkedArray) -> str | None:
    """What the column holds, in words, unless it is plain."""
    kind = stored.type
    plain = (
        pa.types.is_null,
        pa.types.is_boolean,
        pa.types.is_integer,
        pa.types.is_floating,
        pa.types.is_decimal,
        pa.types.is_string,
        pa.types.is_large_string,
    )
    if any(test(kind) for test in plain):
        return None
    if pa.types.is_interval(kind):
        return "calendar intervals"
    if pa.types.is_temporal(kind):
        return DATES
    if isinstance(kind, pa.BaseExtensionType):
        return f"values of the type {kind.extension_name}"
    return None if _is_text(stored) else "raw bytes, such as a database's intervals or keys"


def in_days(durations: pa.ChunkedArray) -> pa.ChunkedArray:
    ticks = durations.cast(pa.int64()).cast(pa.float64(), safe=False)
    return pc.divide(ticks, float(_TICKS_IN_A_DAY[durations.type.unit]))


def as_text(stored: pa.ChunkedArray) -> pa.ChunkedArray:
    """An unusual column as labels."""
    if pa.types.is_temporal(stored.type) and not pa.types.is_interval(stored.type):
        return stored.cast(pa.string())
    cells = stored.to_pandas().astype(object)
    texts = cells.map(lambda x: x.hex() if isinstance(x, bytes) else str(x), na_action="ignore")
    return pa.chunked_array([pa.array(texts.astype(object), pa.string(), from_pandas=True)])


def cells_in_use(stored: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Indices]:
    """Those of a dictionary's values that some row has, and each row's position among them."""
    kind = stored.type.value_type
    if kind in (pa.string_view(), pa.binary_view()):  # Arrow cannot select from these.
        kind = pa.large_binary()
    cells, positions, count = [], [np.zeros(0, int)], 0
    for chunk in stored.chunks:
        used = pc.dictionary_encode(chunk.indices, null_encoding="encode")
        cells.append(chunk.dictionary.cast(kind).take(used.dictionary))
        positions.append(np.asarray(used.indices) + count)
        count += len(used.dictionary)
    return pa.chunked_array(cells, kind), np.concatenate(positions)


def _is_text(stored: pa.ChunkedArray) -> bool:
    """Some databases write text as bytes."""
    try:
        text = stored.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowException:
        return False
    control = pc.match_substring_regex(text, r"[\x00-\x08\x0e-\x1f]").fill_null(False)
    return not np.asarray(control).any()
