"""Finding identical rows, and so the group that each of an owner's rows is in."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mcfusion_core.numerics.arrays import Indices, Mask
from mcfusion_core.text import natural_order
from mcfusion_workers.kinds.regression.formula.grouping import Grouping, canonical_label, digest
from mcfusion_workers.kinds.regression.owner.rows import Rows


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


@dataclass(frozen=True)
class Membership:
    keys: Indices
    """For each row, a digest of its group's label. Owners compare these, and not the labels."""
    labels: Mapping[int, str]
    """By key."""

    @staticmethod
    def of(grouping: Grouping, rows: Rows) -> Membership:
        if not len(rows):
            return Membership(np.empty(0, np.int64), {})
        columns = [rows.categories(node) for node in grouping.factors]
        first, sets = merge([column.codes for column in columns], len(rows))
        spelt = [[canonical_label(label) for label in column[first]] for column in columns]
        parts = list(zip(*spelt, strict=True)) or [()]
        keys = [digest(part) for part in parts]
        labels = dict(zip(keys, map(":".join, parts), strict=True))
        return Membership(np.array(keys, np.int64)[sets], labels)

    def take(self, rows: Indices | Mask) -> Membership:
        keys = self.keys[rows]
        return Membership(keys, {key: self.labels[key] for key in np.unique(keys).tolist()})

    @staticmethod
    def joined(parts: Sequence[Membership]) -> Membership:
        labels = {key: label for part in parts for key, label in part.labels.items()}
        return Membership(np.concatenate([part.keys for part in parts]), labels)

    def within(self, keys: Sequence[int]) -> Mask:
        """The rows of these groups."""
        return np.isin(self.keys, np.array(keys, np.int64))

    def levels(self) -> list[int]:
        """The keys, in the order of their labels."""
        return sorted(self.labels, key=lambda key: natural_order(self.labels[key]))

    def codes(self, levels: Sequence[int]) -> Indices:
        """Each row's position among these keys."""
        keys = np.array(levels, np.int64)
        order = np.argsort(keys)
        return order[keys[order].searchsorted(self.keys)]
