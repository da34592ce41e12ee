"""Finding identical rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcfusion_core.numerics.arrays import Indices


def merge(vectors: Sequence[NDArray[Any]], count: int) -> tuple[Indices, Indices]:
    """The first of each set of identical rows, and the set that each row is in."""
    sets, size = np.zeros(count, dtype=np.int64), min(count, 1)
    for vector in vectors:
        if size == count:
            break
        codes, values = pd.factorize(vector)
        sets, distinct = pd.factorize(sets * len(values) + codes)
        size = len(distinct)
    first = np.full(size, count)
    np.minimum.at(first, sets, np.arange(count))
    return first, sets
