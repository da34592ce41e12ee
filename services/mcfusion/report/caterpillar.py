"""The caterpillar plots of a mixed model: each group's effect, in order of size."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mcfusion.report.charts import INTERVAL, Forest, ForestRow, forest
from mcfusion_core.results.document import Summary

# Up to so many groups each get a named row. More stand side by side, and may be thinned.
_MOST_NAMED, _MOST_DRAWN = 24, 400
_EXTREMES = 3


@dataclass(frozen=True)
class Caterpillar:
    factor: str
    term: str
    groups: int
    named: Forest
    """Every group, or else the lowest and highest few."""
    crowd: Forest | None
    """For too many groups to name, in rising order."""


def caterpillars(summary: Summary) -> list[Caterpillar]:
    effects = defaultdict(list)
    for one in summary.groups:
        quantiles = [one.quantiles[str(level)] for level in INTERVAL]
        effects[one.factor, one.term].append(ForestRow(one.level, quantiles, one.sd, fused=False))
    return [
        _caterpillar(*key, sorted(rows, key=lambda row: row.quantiles[2]))
        for key, rows in effects.items()
    ]


def _caterpillar(factor: str, term: str, rows: list[ForestRow]) -> Caterpillar:
    if len(rows) <= _MOST_NAMED:
        return Caterpillar(factor, term, len(rows), forest(rows), None)
    picks = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_DRAWN)).round().astype(int)
    ends = forest(rows[:_EXTREMES] + rows[-_EXTREMES:])
    return Caterpillar(factor, term, len(rows), ends, forest([rows[pick] for pick in picks]))
