"""Path data for the report's pictures, on a square of 1000 units that the page stretches.

They are SVG written by the templates, because a plotting library would take longer to draw them
than most jobs take to run.
"""

from __future__ import annotations

import numpy as np

from mcfusion.report.densities import Curve, Panel
from mcfusion.report.numbers import Axis
from mcfusion_core.numerics.arrays import Vector


def line(curve: Curve, panel: Panel, points: int = 256) -> str:
    """Through about this many of the curve's points, which always include the outermost."""
    picks = np.linspace(0, len(curve.x) - 1, min(points, len(curve.x))).round().astype(int)
    x = panel.axis.place(curve.x[picks]).clip(-50, 50)
    # Whole units are enough for a rough curve, but would make a fine one jagged.
    pattern = "%.1f %.0f " if points > 100 else "%.0f %.0f "
    return "M" + coordinates(x, (curve.y[picks] / panel.top).clip(0, 50), pattern).rstrip()


def area(curve: Curve, panel: Panel) -> str:
    ends = 1000 * panel.axis.place(curve.x[[0, -1]])
    return f"M{ends[0]:.1f} 1000L{line(curve, panel)[1:]}L{ends[1]:.1f} 1000"


def dots(x: Vector, y: Vector, across: Axis, up: Axis) -> str:
    """Strokes of no length, which round caps turn into dots."""
    x, y = across.place(x), up.place(y)
    inside = (x > 0) & (x < 1) & (y > 0) & (y < 1)
    return coordinates(x[inside], y[inside], "M%.0f %.0fh0")


def position(share: float) -> str:
    return f"{100 * min(max(share, 0), 1):.2f}%"


def coordinates(x: Vector, y: Vector, pattern: str) -> str:
    return (pattern * len(x)) % tuple((1000 * np.column_stack([x, 1 - y])).ravel().tolist())
