"""What a file knows about its categories besides their text: their order, and their codes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pandas as pd

from mcfusion_core.numerics.arrays import Vector


class ValueLabel(str):
    """A category that Stata or SPSS stores as a number. A formula may use either."""

    code: float

    @staticmethod
    def of(text: str, code: float) -> ValueLabel:
        label = ValueLabel(text)
        label.code = code
        return label


@dataclass(frozen=True)
class StoredOrder:
    labels: tuple[str, ...]
    ranked: bool
    """The column is an ordered categorical. Otherwise its levels were merely listed so."""


def stored_order(column: pd.Categorical) -> StoredOrder | None:
    """None if the file gave the categories no order, in which case `Table.read` sorted them."""
    labels = list(column.categories)
    if column.ordered or labels != sorted(labels) or codes_of(column):
        return StoredOrder(tuple(map(str, labels)), bool(column.ordered))
    return None


def codes_of(column: pd.Categorical) -> dict[str, float]:
    """The number behind each value label. Empty for any other column."""
    labels = column.categories
    if not all(isinstance(label, ValueLabel) for label in labels):
        return {}
    return {str(label): label.code for label in labels}


def merged_order(orders: Iterable[Sequence[str]]) -> list[str] | None:
    """The one order that agrees with all of these, or None if there is none or several."""
    graph: TopologicalSorter[str] = TopologicalSorter()
    for order in orders:
        for label in order:
            graph.add(label)
        for before, after in pairwise(order):
            graph.add(after, before)
    try:
        graph.prepare()
    except CycleError:
        return None
    merged: list[str] = []
    while len(ready := graph.get_ready()) == 1:
        merged += ready
        graph.done(*ready)
    return None if ready else merged


def labelled(values: Vector, labels: Mapping[float, str]) -> pd.Categorical:
    """In the order of the codes. A value with no label, or a shared one, shows its number."""
    codes, distinct = pd.factorize(values, sort=True)
    texts = pd.Series([labels.get(value, "") for value in distinct], dtype=object)
    names = [
        ValueLabel.of(
            f"{text} ({value:.15g})" if text and shared else text or f"{value:.15g}", value
        )
        for text, shared, value in zip(texts, texts.duplicated(keep=False), distinct, strict=True)
    ]
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def set_apart(special: Vector, others: Vector) -> Vector:
    """The `special` values that lie apart from the sorted `others`, as 999 does from ages."""
    step = np.diff(others).max() if len(others) > 1 else np.inf
    apart = (special < others[0] - step) | (special > others[-1] + step)
    found: Vector = special[apart | ((special < 0) & (others[0] >= 0))]
    return found
