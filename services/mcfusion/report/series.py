"""Several series against a numeric axis, which the macro `charts.series` draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcfusion.report import svg
from mcfusion.report.numbers import Axis
from mcfusion_core.numerics.arrays import Vector

Values = Sequence[float | int | str | None]
"""Cells of a table. A point with an empty one is left out."""


@dataclass(frozen=True)
class Series:
    label: str | None
    """For the legend, if it is to stand there."""
    x: Values
    y: Values
    band: tuple[Values, Values] | None = None
    """Lower and upper ends. Points get a bar each."""
    style: Literal["line", "steps", "points", "dashes"] = "line"
    colour: int | None = None
    """By default, its place among the series."""


@dataclass(frozen=True)
class SeriesPlot:
    series: Sequence[Series]
    x_label: str
    y_label: str
    title: str = ""
    y_includes: tuple[float, ...] = ()
    """Values that the upright axis must reach, such as zero."""

    @property
    def across(self) -> Axis:
        return _axis([one.x for one in self.series])

    @property
    def up(self) -> Axis:
        heights = [values for one in self.series for values in (one.y, *(one.band or ()))]
        return _axis([*heights, self.y_includes])

    def path(self, one: Series) -> str:
        x, y = self._placed(one, one.y)
        if one.style == "points":
            return svg.coordinates(x, y, "M%.1f %.1fh0")
        return "M" + svg.coordinates(x, y, "%.1f %.1f ") if len(x) else ""

    def band(self, one: Series) -> str:
        x, lower, upper = self._placed(one, *(one.band or ([], [])))
        if one.style == "points":
            ends = np.column_stack([lower, upper])
            return "".join(
                "M" + svg.coordinates(np.full(2, at), pair, "%.1f %.1f ")
                for at, pair in zip(x, ends, strict=True)
            )
        outline = np.append(x, x[::-1]), np.append(lower, upper[::-1])
        return "M" + svg.coordinates(*outline, "%.1f %.1f ") + "Z" if len(x) else ""

    def _placed(self, one: Series, *heights: Values) -> list[Vector]:
        cells = np.array([one.x, *heights], dtype=float)
        x, *ys = cells[:, np.isfinite(cells).all(axis=0)]
        if one.style == "steps":
            x, ys = x.repeat(2)[1:], [y.repeat(2)[:-1] for y in ys]
        return [self.across.place(x), *map(self.up.place, ys)]


def _axis(columns: Sequence[Values]) -> Axis:
    values = np.array([cell for column in columns for cell in column], dtype=float)
    values = values[np.isfinite(values)]
    return Axis.around(values.min(), values.max()) if len(values) else Axis(0.0, 1.0)
