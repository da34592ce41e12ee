"""An owner's fitted rows as Table 1 reads them: the raw columns, with no draws."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.numerics.arrays import Indices, Mask, Vector

MOST_BY_LEVELS = 100


class Categories(NamedTuple):
    labels: Sequence[str]
    codes: Indices
    """For each row, its label's position."""


@dataclass(frozen=True)
class FittedTable:
    """The rows in the subset. Those that were dropped for missing values are not `fitted`."""

    site: str
    """The shard's name, less what only numbers the shards of one table."""
    fitted: Mask
    weights: Vector
    groups: Categories
    """By the column that was asked for. Without one, there are no labels and all codes are 0."""
    missing: Mapping[str, Mask]
    """For each of the formula's columns."""
    columns: Mapping[str, Vector | Categories]
    """Of the fitted rows. An interval's open end is NaN. A column of group labels is left out."""
    totals: Mapping[str, Vector]
    """What each fitted row adds to any events and person-time."""


class HoldsTable(ABC):
    disclosure: Disclosure

    @abstractmethod
    def fitted_table(self, by: str | None) -> FittedTable:
        """`by` is one of `Analyses.by_columns`."""
