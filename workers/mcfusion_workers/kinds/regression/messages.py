"""What the coordinator and the owners of a regression say to each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.job.entries import GroupReporting
from mcfusion_workers.kinds.regression.formula.grouping import Grouping


class SampledLevels(NamedTuple):
    keys: Sequence[int]
    effects: SampledFactor


@dataclass(frozen=True)
class GroupLayout:
    factors: Mapping[Grouping, GroupFactor]
    """In the formula's order."""
    integrated: Grouping | None
    sampled: Mapping[Grouping, SampledLevels]
    leader: int
    """The owner that holds the sampled effects' prior."""
    reporting: GroupReporting
