"""Predictions as a data frame."""

from __future__ import annotations

from typing import Any

import pandas as pd


def as_frame(rows: Any, columns: list[str], notes: list[str], data: Any) -> pd.DataFrame:
    """It takes the index of `data`, the new rows, so that the two can be joined."""
    index = data.index if isinstance(data, pd.DataFrame) else None
    frame = pd.DataFrame(rows, index=index, columns=columns, dtype=float)
    frame.attrs["notes"] = notes
    return frame
