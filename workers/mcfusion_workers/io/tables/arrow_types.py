"""Columns whose type is not a plain number, truth value or text."""

from __future__ import annotations

import numpy as np
import pandas.core.arrays.arrow.extension_types  # noqa: F401 - or a period is read as an integer
import pyarrow as pa
import pyarrow.compute as pc

_TICKS_IN_A_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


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
        return "dates or times"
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


def decoded(stored: pa.ChunkedArray) -> pa.ChunkedArray:
    """A dictionary's values, row by row."""
    kind = stored.type.value_type
    if kind == pa.string_view():  # Arrow cannot select from these.
        kind = pa.large_string()
    chunks = [chunk.dictionary.cast(kind).take(chunk.indices) for chunk in stored.chunks]
    return pa.chunked_array(chunks, kind)


def _is_text(stored: pa.ChunkedArray) -> bool:
    """Some databases write text as bytes."""
    try:
        text = stored.cast(pa.large_binary()).cast(pa.large_string())
    except pa.ArrowException:
        return False
    control = pc.match_substring_regex(text, r"[\x00-\x08\x0e-\x1f]").fill_null(False)
    return not np.asarray(control).any()
