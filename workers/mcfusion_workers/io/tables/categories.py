"""What a file knows about its categories besides their text: their order, and their codes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

import numpy as np
import pandas as pd

from mcfusion_core.numerics.arrays import Vector

_NO_ANSWER = re.compile(
    r"\b(do(n.?t| not) know|can(.?t|not) (say|choose)|refus(ed|al)|declined to|prefer not|unknown$"
    r"|no (answer|response)|not (applicable|answered|asked|known|stated|recorded|available)"
    r"|inapplicable)|^(missing|dk|n/a|dk/\w+|iap)$",
    re.IGNORECASE,
)
_USUAL_CODE = re.compile(r"-[1-9]|8|9|-?(77+|88+|9+[6-9])")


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
    codes: tuple[float, ...] = ()
    """The number behind each label, if they are value labels."""


def stored_order(column: pd.Categorical) -> StoredOrder | None:
    """None if the file gave the categories no order, in which case `Table.read` sorted them."""
    labels = list(column.categories)
    if column.ordered or labels != sorted(labels) or codes_of(column):
        codes = tuple(map(float, codes_of(column).values()))
        return StoredOrder(tuple(map(str, labels)), bool(column.ordered), codes)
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


def means_no_answer(label: str) -> bool:
    return bool(_NO_ANSWER.search(label))


def off_the_scale(codes: Iterable[float]) -> list[float]:
    """Those of a scale's codes that are usual for no answer, and leave a gap, as 9 after 1 to 5."""
    values = sorted(set(codes))
    scale = [x for x in values if not _USUAL_CODE.fullmatch(f"{x:.15g}")]
    if len(scale) < 2 or values[0] == -values[-1]:
        return []
    step, lowest, highest = max(np.diff(scale)), scale[0], scale[-1]
    # Next to the scale, 8 or -1 is just a further point on it.
    while highest + 1 in values:
        highest += 1
    while lowest - 1 in values:
        lowest -= 1
    if scale[0] >= 0 and highest > max(4, -2 * lowest):
        lowest = np.inf  # Only a short or a balanced scale goes on below zero.
    gap = 1 if step == 1 else 3 * step
    return [x for x in values if x > highest + gap or x < min(lowest - gap, scale[0])]


def set_apart(special: Vector, others: Vector) -> Vector:
    """The `special` values that lie apart from the sorted `others`, as 999 does from ages."""
    step = np.diff(others).max() if len(others) > 1 else np.inf
    apart = (special < others[0] - step) | (special > others[-1] + step)
    found: Vector = special[apart | ((special < 0) & (others[0] >= 0))]
    return found
