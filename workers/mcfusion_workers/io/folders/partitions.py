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
    """A partition value that is known to be text, though it may look like a number."""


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
        texts = [text for partition in partitions if (text := partition.get(key)) is not None]
        is_text = any(isinstance(text, Label) for text in texts) or _merge_as_numbers(texts)
        values[key] = {text: str(text) for text in texts} if is_text else {**_converted(set(texts))}
    return [{key: values[key].get(text) for key, text in part.items()} for part in partitions]


def _merge_as_numbers(texts: Iterable[str]) -> bool:
    """Whether two of them spell one number, as the wards `1.1` and `1.10` or `07` and `7` do."""
    numerals = {text for text in texts if _INTEGER.fullmatch(text) or _DECIMAL.fullmatch(text)}
    return len(set(map(Decimal, numerals))) < len(numerals)


def _converted(texts: set[str]) -> Mapping[str | None, PartitionValue]:
    # Only among numbers and booleans do `null` and `nan` surely mean a missing value.
    if present := texts - _MISSING:
        are_whole = all(map(_INTEGER.fullmatch, present))
        if are_whole or all(map(_DECIMAL.fullmatch, present)):
            number = int if are_whole else float
            # Another entry may hold the ward `7` or `1.1`, and this one `07` or `1.10`.
            return {x: Numeral(x) if _PADDED.fullmatch(x) else number(x) for x in present}
        if {text.lower() for text in present} <= {"true", "false"}:
            return {text: text.lower() == "true" for text in present}
    return {text: text for text in texts}


def without_log(partition: Written) -> Written:
    """For a copy that has only folders. Quotes keep a label text, and its reader drops them."""
    return {
        key: f'"{text}"' if isinstance(text, Label) and _needs_quotes(text) else text
        for key, text in partition.items()
    }


def _needs_quotes(text: str) -> bool:
    return text in _MISSING or type(_converted({str(text)})[text]) is not str
