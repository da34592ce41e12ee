"""Numbers and axes that read well in any units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeVar

from pydantic import JsonValue

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.results.document import ParameterSummary, Table

MISSING = "–"
_ESTIMATES = ("mean", "sd", "2.5%", "50%", "97.5%")
_LARGEST_LOG = 690
_STEPS_IN_A_DECADE = ((1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,))
Values = TypeVar("Values", float, Vector)


def rounded(value: float | None, unit: float | None = None, digits: int = 3) -> str:
    """To the place at which `unit`, by default the value, has this many significant digits."""
    if value is None or not math.isfinite(value):
        return MISSING
    unit = abs(unit or value) or 1.0
    place = _exponent(unit) - digits + 1
    top = _exponent(max(abs(value), unit))
    if -5 < top < 7 or (top > 0 and place < 3):
        text = f"{round(value, -place):z,.{min(max(-place, 0), 17)}f}"
    else:
        text = f"{value / 10.0**top:z.{min(top - place, 16)}f}e{top}"
    return text.replace("-", "−")


def rounded_ratio(logarithm: float, unit: float | None, typical: float) -> str:
    """A ratio from its log. `unit` is that log's spread, and `typical` a log in the same row."""
    if max(abs(logarithm), abs(typical)) > _LARGEST_LOG:
        return MISSING
    ratio = math.exp(logarithm)
    return rounded(ratio, min(ratio, math.exp(typical) * min(unit or 1, 0.25)), digits=2)


def precision(summary: ParameterSummary) -> float | None:
    """The unit to round a parameter's figures to. Heavy tails inflate the sd but not this."""
    quartiles = summary.quantiles.get("0.75", 0) - summary.quantiles.get("0.25", 0)
    return quartiles / 1.35 or summary.sd


def percent(share: float | None) -> str:
    if share is None:
        return MISSING
    return f"{rounded(100 * share, digits=3 if share >= 0.1 else 2)}%" if share else "0%"


def duration(seconds: float) -> str:
    return f"{rounded(seconds, max(seconds, 0.01), digits=2)} s"


def described(value: JsonValue, most: int = 24) -> str:
    """Any diagnostic, on one line of bounded length."""
    match value:
        case None:
            return MISSING
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:,.4g}".replace("-", "−")
        case str():
            return value
        case list():
            items = [_nested(item) for item in value[:most]]
        case _:
            items = [f"{key}: {_nested(value[key])}" for key in list(value)[:most]]
    more = f" and {len(value) - most:,} more" if len(value) > most else ""
    return (", ".join(items) or "none") + more


def filled_columns(table: Table) -> list[str]:
    columns = table[0] if table else {}
    return [name for name in columns if any(row[name] not in (None, "") for row in table)]


def cell(row: Mapping[str, str | int | float | None], column: str) -> str:
    """An estimate and its interval are rounded by the row's `sd`, if it has one."""
    value, sd = row[column], row.get("sd")
    if isinstance(value, float) and isinstance(sd, float) and column in _ESTIMATES and sd:
        return rounded(value, sd, digits=2)
    if isinstance(value, float) and column == "mcse":
        return rounded(value, digits=2)
    return described(value)


def _nested(value: JsonValue) -> str:
    return f"({described(value, 6)})" if isinstance(value, list | dict) else described(value)


def _exponent(value: float) -> int:
    return max(math.floor(math.log10(value) + 1e-9), -300)


@dataclass(frozen=True)
class Axis:
    lower: float
    upper: float

    @classmethod
    def around(cls, lower: float, upper: float, margin: float = 0.04) -> Self:
        pad = margin * (upper - lower) or 0.1 * abs(lower) or 1.0
        return cls(float(lower - pad), float(upper + pad))

    def place(self, values: Values) -> Values:
        """From 0 at the lower end to 1 at the upper."""
        return (values - self.lower) / (self.upper - self.lower)

    @property
    def offset(self) -> float:
        """Taken off the ticks' labels where they would otherwise differ only in late digits."""
        width, middle = self.upper - self.lower, self.lower / 2 + self.upper / 2
        return round(middle, -_exponent(width)) if abs(middle) > 2000 * width else 0.0

    @property
    def offset_label(self) -> str:
        return rounded(self.offset, self.upper - self.lower, digits=1) if self.offset else ""

    def ticks(self, most: int = 5) -> list[tuple[float, str]]:
        """The places and labels of round values, clear of both ends."""
        width, offset = self.upper - self.lower, self.offset
        power = _exponent(width / most)
        step = next(s * 10.0**power for s in (1, 2, 5, 10) if s * 10.0**power * most >= 0.9 * width)
        first = math.ceil((self.lower - offset + 0.03 * width) / step)
        last = math.floor((self.upper - offset - 0.03 * width) / step)
        values = [index * step for index in range(first, last + 1)]
        return [(self.place(offset + value), _tick(value, step)) for value in values]

    def figure(self, value: float, unit: float | None, typical: float) -> str:
        """A value on this axis as text, in a row whose spread is `unit` about `typical`."""
        return rounded(value, unit, digits=2)


class RatioAxis(Axis):
    """Its ends and values are logarithms, and its labels are the ratios."""

    @property
    def offset(self) -> float:
        return 0.0

    def ticks(self, most: int = 5) -> list[tuple[float, str]]:
        lower, upper = (min(max(x, -_LARGEST_LOG), _LARGEST_LOG) for x in (self.lower, self.upper))
        if upper - lower < math.log(3):
            plain = Axis(math.exp(lower), math.exp(upper))
            ticks = plain.ticks(most) if lower < upper and not plain.offset else []
            marks = [(plain.lower + at * (plain.upper - plain.lower), text) for at, text in ticks]
            return [(self.place(math.log(ratio)), text) for ratio, text in marks]
        decades = range(math.floor(lower / math.log(10)), math.ceil(upper / math.log(10)) + 1)
        stride = math.ceil(len(decades) / most)
        for steps, every in (*((steps, 1) for steps in _STEPS_IN_A_DECADE), ((1,), stride)):
            ratios = [step * 10.0**k for k in decades if k % every == 0 for step in steps]
            found = [(self.place(math.log(ratio)), _round_ratio(ratio)) for ratio in ratios]
            if len(found := [tick for tick in found if 0.03 < tick[0] < 0.97]) <= most:
                break
        return found

    def figure(self, value: float, unit: float | None, typical: float) -> str:
        return rounded_ratio(value, unit, typical)


def _round_ratio(ratio: float) -> str:
    return rounded(ratio, digits=2 if f"{ratio:e}".startswith("1.5") else 1)


def _tick(value: float, step: float) -> str:
    return rounded(value, step, digits=1) if value else "0"
