"""The columns that Hive's layout keeps in the names of folders, as in `month=7/`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from urllib.parse import quote, unquote

from mcfusion_workers.io.parts import Numeral, PartitionValue

Written = Mapping[str, str | None]
"""Partition values as text, with None for a missing one."""

NULL = "__HIVE_DEFAULT_PARTITION__"
_MISSING = {NULL, "", "NULL", "null", "nan", "NaN", "<NA>"}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?[0-9]{1,15}(\.[0-9]*)?([eE][-+]?[0-9]{1,3})?")
_PADDED = re.compile(r"[-+]?0[0-9].*|.*\.[0-9]+0|.*[eE][0-9]+")


class Label(str):
    """A partition value that is stored as text, so that its spelling counts."""


def partition_in(path: str) -> Written:
    """From the folders of a file's path."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(key): None if value in (NULL, "") else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }


def partition_path(partition: Mapping[str, PartitionValue]) -> str:
    """The folders from which `partition_in` gives it back, each with its `/`."""
    return "".join(
        f"{quote(key, safe='')}={NULL if value is None else quote(str(value), safe='')}/"
        for key, value in partition.items()
    )


def typed(partitions: Sequence[Written]) -> list[dict[str, PartitionValue]]:
    """A column holds numbers, or booleans, only if it does so in every part."""
    values: dict[str, dict[str | None, PartitionValue]] = {}
    for key in {key for partition in partitions for key in partition}:
        written = {text for partition in partitions if (text := partition.get(key)) is not None}
        texts = {text: _unquoted(text) for text in written}
        converted = _converted(set(texts.values()))
        values[key] = {text: converted.get(plain) for text, plain in texts.items()}
    return [{key: values[key].get(text) for key, text in part.items()} for part in partitions]


def _unquoted(text: str) -> str:
    """Undoes `without_log`."""
    is_quoted = text[:1] == text[-1:] == '"' and _PADDED.fullmatch(text[1:-1])
    return Label(text[1:-1]) if is_quoted else text


def _merge_as_numbers(texts: Iterable[str]) -> bool:
    """Whether two of them spell one number, as the wards `1.1` and `1.10` or `07` and `7` do."""
    numerals = {text for text in texts if _INTEGER.fullmatch(text) or _DECIMAL.fullmatch(text)}
    return len(set(map(Decimal, numerals))) < len(numerals)


def _converted(texts: set[str]) -> Mapping[str | None, PartitionValue]:
    # Only among numbers and booleans do `null` and `nan` surely mean a missing value.
    if (present := texts - _MISSING) and not _merge_as_numbers(present):
        are_whole = all(map(_INTEGER.fullmatch, present))
        if are_whole or all(map(_DECIMAL.fullmatch, present)):
            number = int if are_whole else float
            # Another entry may hold the ward `7` or `1.1`, and this one `07` or `1.10`.
            return {x: Numeral(x) if _is_padded_label(x) else number(x) for x in present}
        if {text.lower() for text in present} <= {"true", "false"}:
            return {text: text.lower() == "true" for text in present}
    return {text: str(text) for text in texts}


def without_log(partition: Written) -> Written:
    """For a copy that has only folders, where quotes keep a label's spelling."""
    return {key: f'"{text}"' if _is_padded_label(text) else text for key, text in partition.items()}


def _is_padded_label(text: str | None) -> bool:
    return isinstance(text, Label) and bool(_PADDED.fullmatch(text))
