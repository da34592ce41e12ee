"""The columns that Hive's layout keeps in the names of folders, as in `month=7/`."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from urllib.parse import quote, unquote

from mcfusion_workers.io.parts import PartitionValue

Written = Mapping[str, str | None]
"""Partition values as text, with None for a missing one."""

_NULL = "__HIVE_DEFAULT_PARTITION__"
_MISSING = {_NULL, "", "NULL", "null", "nan", "NaN", "<NA>"}
_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?[0-9]{1,15}(\.[0-9]*)?([eE][-+]?[0-9]{1,3})?")


def partition_in(path: str) -> Written:
    """From the folders of a file's path."""
    pairs = (folder.partition("=") for folder in path.split("/")[:-1])
    return {
        unquote(key): None if value in (_NULL, "") else unquote(value)
        for key, equals, value in pairs
        if key and equals
    }


def partition_path(partition: Mapping[str, PartitionValue]) -> str:
    """The folders from which `partition_in` gives it back, each with its `/`."""
    return "".join(
        f"{quote(key, safe='')}={_NULL if value is None else quote(str(value), safe='')}/"
        for key, value in partition.items()
    )


def typed(partitions: Sequence[Written]) -> list[dict[str, PartitionValue]]:
    """A column holds numbers, or booleans, only if it does so in every part."""
    values: dict[str, dict[str | None, PartitionValue]] = {}
    for key in {key for partition in partitions for key in partition}:
        texts = {text for partition in partitions if (text := partition.get(key)) is not None}
        values[key] = {**_converted(texts)}
    return [{key: values[key].get(text) for key, text in part.items()} for part in partitions]


def _converted(texts: set[str]) -> Mapping[str | None, PartitionValue]:
    # Only among numbers and booleans do `null` and `nan` surely mean a missing value.
    if present := texts - _MISSING:
        if all(map(_INTEGER.fullmatch, present)):
            return {text: int(text) for text in present}
        if all(map(_DECIMAL.fullmatch, present)):
            return {text: float(text) for text in present}
        if {text.lower() for text in present} <= {"true", "false"}:
            return {text: text.lower() == "true" for text in present}
    return {text: text for text in texts}
