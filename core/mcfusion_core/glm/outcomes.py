"""The kinds of outcome that a family can take. Each field has an entry for every row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

from mcfusion_core.numerics.arrays import Indices, Mask, Vector


@dataclass(frozen=True)
class Numbers:
    """Any finite numbers. Every other kind of outcome extends this one."""

    values: Vector

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Indices | Mask | slice) -> Self:
        return type(self)(*(vector[rows] for vector in self.vectors))

    @property
    def vectors(self) -> list[Vector]:
        return list(vars(self).values())


class Counts(Numbers):
    """Whole numbers from 0 up."""


@dataclass(frozen=True)
class Successes(Counts):
    trials: Vector


class Events(Successes):
    """0 or 1, of a single trial."""


class Levels(Numbers):
    """Positions among the family's `levels`."""


class OrderedLevels(Levels):
    """The levels go from low to high."""


@dataclass(frozen=True)
class Survival(Numbers):
    """The values are the times at which follow-up stops."""

    start: Vector
    """A row is at risk only after this time, which is −∞ if the formula gives none."""
    event: Vector
    """1 if follow-up stops with an event, and 0 if it is censored."""


@dataclass(frozen=True)
class StratifiedSurvival(Survival):
    stratum: Vector


@dataclass(frozen=True)
class Censored(Numbers):
    """Each lies between two limits, which are equal if it is exact. An open end is infinite.

    `values` are as they were recorded, or the middle of an interval. They only scale the priors.
    """

    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class CensoredTimes(Censored):
    """Every finite limit is above zero."""

    start: Vector
    """A row is in the table only because it had no event up to this time, which may be 0."""


class Totals(Numbers):
    """Sums over merged rows, which stand in for the outcome of a family that is linear in it."""
