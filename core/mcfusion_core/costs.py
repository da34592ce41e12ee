"""The cost model. Methods count their work, and the price of each unit is stated here alone.

Prices are nominal, for one core. No plan reads a clock, so a seed gives the same plan and the same
draws on any machine.
"""

from __future__ import annotations

from dataclasses import dataclass
from operator import add, mul


@dataclass(frozen=True)
class Work:
    rows: float = 0.0
    """Rows of data evaluated at one point. A family says how many usual rows each of its own is."""
    products: float = 0.0
    """Multiplications within a product of dense matrices."""
    values: float = 0.0
    """Numbers that are drawn, read or transformed, such as the coordinates of a point."""
    steps: float = 0.0
    """Steps of an expression at one point."""
    interval_steps: float = 0.0
    """Steps of an expression on one box."""
    calls: float = 0.0
    """Calls whose time is all overhead, such as one owner's handling of a request."""
    rounds: float = 0.0
    """Trips to the owners and back, with the coordinator's work between two of them."""

    def __add__(self, other: Work) -> Work:
        return Work(*map(add, vars(self).values(), vars(other).values()))

    def __mul__(self, times: float) -> Work:
        return Work(*[times * count for count in vars(self).values()])

    @property
    def nanoseconds(self) -> float:
        return float(sum(map(mul, vars(self).values(), vars(_NANOSECONDS).values())))

    @property
    def seconds(self) -> float:
        return seconds(self.nanoseconds)


_NANOSECONDS = Work(
    rows=5.0, products=0.05, values=10.0, steps=3.0, interval_steps=15.0, calls=3e4, rounds=4e5
)


def seconds(nanoseconds: float) -> float:
    """Single points and draws are priced in nanoseconds, and budgets are in seconds."""
    return nanoseconds * 1e-9


def affordable(budget: float, nanoseconds: float, least: int, most: int) -> int:
    """How many items of this price fit in a budget of seconds, within these limits."""
    fitting = budget / seconds(nanoseconds) if nanoseconds else most
    return int(min(max(fitting, least), most))
