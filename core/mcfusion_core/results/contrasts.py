"""From the draws of average outcomes to the rows of `effects.csv`."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.results.document import Table

FIGURES = ("mean", "sd", "2.5%", "97.5%", "mcse")


def figures(draws: Vector | None) -> dict[str, float | None]:
    """All are None for draws that were withheld, or of which any is not finite."""
    if draws is None or len(draws) < 2 or not np.isfinite(draws).all():
        return dict.fromkeys(FIGURES)
    sd, ends = float(draws.std(ddof=1)), np.quantile(draws, [0.025, 0.975]).tolist()
    found = [float(draws.mean()), sd, *ends, sd / math.sqrt(len(draws))]
    return dict(zip(FIGURES, found, strict=True))


def effect_rows(
    quantities: Mapping[str, Vector | None],
    of: str,
    by: tuple[str, str] | None = None,
    time: float | None = None,
    outcome: str | None = None,
    note: str | None = None,
) -> Table:
    """`by` is a column and one of its levels. `outcome` is a level of the outcome, or a cause."""
    column, level = by or (None, None)
    rows: Table = []
    for quantity, draws in quantities.items():
        notes = " ".join(filter(None, [note, None if draws is None else _caution(draws)]))
        place = {"of": of, "by": level, "time": time, "quantity": quantity}
        more = {"by_column": column, "outcome": outcome, "note": notes or None}
        rows.append({**place, **figures(draws), **more})
    return rows


def _caution(draws: Vector) -> str | None:
    if not np.isfinite(draws).all():
        return "It is infinite or undefined at some draws."
    if draws.std() > np.ptp(np.quantile(draws, [0.025, 0.975])) > 0:
        return "Rare draws decide its mean and sd, so use the interval."
    return None


@np.errstate(all="ignore")
def with_contrasts(values: Mapping[str, Vector | None]) -> dict[str, Vector | None]:
    """Each value, then its difference from the first, and then its ratio if all are positive."""
    (first, base), *others = values.items()
    quantities = dict(values)
    for label, draws in others:
        quantities[f"{label} - {first}"] = None if draws is None or base is None else draws - base
    if all(draws is None or (draws >= 0).all() for draws in values.values()):
        for label, draws in others:
            ratio = None if draws is None or base is None else draws / base
            quantities[f"{label} / {first}"] = ratio
    return quantities
