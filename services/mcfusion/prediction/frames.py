"""Predictions as a data frame."""

from __future__ import annotations

from typing import Any

import pandas as pd


def as_frame(
    rows: Any, columns: list[str], notes: list[str], data: Any, draws: bool = False
) -> pd.DataFrame:
    """It takes the index of `data`, the new rows, so that the two can be joined."""
    index = data.index if isinstance(data, pd.DataFrame) else None
    frame = pd.DataFrame(rows, index=None if draws else index, columns=columns, dtype=float)
    if draws:
        frame.index.name, frame.columns = "draw", _labels(columns, index)
    frame.attrs["notes"] = notes
    return frame


def _labels(columns: list[str], index: pd.Index | None) -> pd.Index:
    """From `0` to that new row's label, and from `0[level]` to a pair."""
    positions, _, levels = zip(*(name.partition("[") for name in columns), strict=True)
    rows = pd.Index(map(int, positions))
    rows = rows if index is None else index[rows]
    if not any(levels):
        return rows
    return pd.MultiIndex.from_arrays([rows, [level.removesuffix("]") for level in levels]])
