"""Hashes by which the same rows are recognised in two tables, whatever their format and order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.rows import Rows

Hashes = NDArray[np.uint64]
SAMPLE_SIZE = 160


@dataclass(frozen=True)
class RowHashes:
    checksum: int
    """The sum over the rows, so that the parts of a table add up to the whole."""
    distinct: int
    """At least."""
    limit: int
    sample: Hashes
    """Of the predictors and of the outcome, in each row where the first is below `limit`. Owners
    thus sample the same rows. A guess could be checked against it, so pinned owners give none."""


def hash_rows(model: RegressionModel, rows: Rows) -> RowHashes:
    left = model.outcome.columns()
    keys, outcomes = np.zeros((2, len(rows)), dtype=np.uint64)
    for node in sorted(model.columns, key=lambda node: node.key):
        cells, measured = _cells(rows, node)
        if node in left:
            outcomes = pd.util.hash_array(outcomes ^ cells)
            cells = cells * measured  # A fraction tells rows apart as well as any predictor.
        keys = pd.util.hash_array(keys ^ cells)
    whole = pd.util.hash_array(keys + outcomes)
    limit = 0 if model.pinned else 2**64 - 1
    if len(rows) > SAMPLE_SIZE:
        limit = min(limit, int(np.partition(keys, SAMPLE_SIZE)[SAMPLE_SIZE]))
    sampled = np.column_stack([x[keys < np.uint64(limit)] for x in (keys, outcomes)])
    return RowHashes(int(whole.sum()), len(pd.unique(whole[:10_000])), limit, sampled)


def _cells(rows: Rows, node: Expression) -> tuple[Hashes, NDArray[np.bool_]]:
    if rows.is_text(node):
        labels = rows.categories(node)
        texts = np.array(list(map(str, labels.categories.to_numpy())), dtype=object)
        hashes = pd.util.hash_array(texts, categorize=False)
        return hashes[labels.codes], np.zeros(len(rows), dtype=bool)
    values = rows.column(node).to_numpy(dtype=float)
    # Files differ in a number's last digits, and zero would hash to zero.
    with np.errstate(over="ignore"):
        short = values.astype(np.float32) + np.float32(0)
    return pd.util.hash_array(short) + np.uint64(1), values != np.floor(values)
