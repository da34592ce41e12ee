"""Ratios that are pooled as they stand, and differences that are taken for ratios."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.studies.estimates import Estimates
from mcfusion_workers.kinds.studies.sheet import Sheet, rounding_unit

# The log likelihood ratio at which the shape of the intervals decides the matter.
_DECISIVE = 4.0
_RATIO_HEADER = re.compile(r"\b((a|c|adj|s)?(hr|or|rr)|irr|sir|rom|ratios?|relative risks?)\b")
_LINEAR_HEADER = re.compile(
    r"\b(l(og|n)\w*|[sw]?md|rd|[bdgrz]|yi|te|beta|coef\w*|slope|diff\w*|mean|change|prop\w*|"
    r"prev\w*|cor\w*|auc|sens\w*|spec\w*|hedges|cohen\w*)\b"
)


def wrong_scale(sheet: Sheet, estimates: Estimates) -> Iterator[str]:
    if "estimate" not in sheet.columns or sheet.entry.scale in ("linear", "log"):
        return
    values, header = sheet.numbers("estimate"), sheet.columns["estimate"]
    shape = 0.0
    if "lower" in sheet.columns:
        shape = _log_symmetry(values, sheet.numbers("lower"), sheet.numbers("upper"))
    if sheet.entry.scale == "ratio":
        if shape < -_DECISIVE:
            yield sheet.source.about(
                "the intervals are symmetric as they stand, and not in logs, so these seem not to "
                "be ratios. If they are logs or differences, remove `scale: ratio`.",
                column=header,
            )
    elif (values > 0).all() and (evidence := _evidence_of_ratios(sheet, estimates, shape)):
        yield sheet.source.about(
            f"these seem to be ratios, since {evidence}, but they were pooled without taking "
            "logs. Add `scale: ratio`; or, if they are not ratios, `scale: linear`.",
            column=header,
        )


def _evidence_of_ratios(sheet: Sheet, estimates: Estimates, shape: float) -> str | None:
    if abs(shape) > _DECISIVE:
        return "the intervals are symmetric in logs" if shape > 0 else None
    y, se = estimates.values, estimates.se
    others = sheet.other_numbers
    for name, column in others.items():
        slack = rounding_unit(column) + rounding_unit(y) / y
        if len(y) > 2 and (np.abs(column - np.log(y)) <= slack).all() and np.ptp(column) > 0:
            return f"the column {quoted(name)} holds their logs"
    below = {name: ends for name, ends in others.items() if (ends < y).all()}
    above = {name: ends for name, ends in others.items() if (ends > y).all()}
    for low, lower in below.items():
        for high, upper in above.items():
            half = (upper - lower) / 2
            # An interval of the usual coverage, and not any two columns that lie on each side.
            usual = (half > se * np.minimum(y, 1)) & (half < 6 * se * np.maximum(y, 1))
            if usual.all() and abs(shape := _log_symmetry(y, lower, upper)) > _DECISIVE:
                ends = f"{quoted(low)} and {quoted(high)}"
                return f"{ends} are symmetric about them in logs" if shape > 0 else None
    words = re.sub(r"[\W_\d]+", " ", sheet.columns["estimate"]).casefold()
    if _LINEAR_HEADER.search(words):
        return None
    if _RATIO_HEADER.search(words):
        return "the column is named like one and every value is positive"
    if shape > 0.5 and (y > 4 * se).all() and 0.5 < np.median(y) < 2:
        return "they lie about 1 and the intervals are nearer to symmetric in logs"
    near_one = np.mean(np.abs(np.log(y)) < 3 * se) > 0.75 and 0.6 < np.median(y) < 1 / 0.6
    if len(y) > 4 and near_one and (y > 4 * se).all():
        return "every study is far from 0 and most are near 1"
    return None


def _log_symmetry(estimate: Vector, lower: Vector, upper: Vector) -> float:
    """The log likelihood ratio for the geometric mean of the ends against their middle."""
    if (lower < 0).any():
        return -np.inf
    unit = np.minimum.reduce([rounding_unit(column) for column in (estimate, lower, upper)])
    middle, geometric = (lower + upper) / 2, np.sqrt(lower) * np.sqrt(upper)
    variance = unit**2 / 8 + ((middle - geometric) / 5) ** 2 + (1e-4 * (upper - lower)) ** 2
    # Heavy tails, so that one mistyped row does not decide it.
    as_is, in_logs = (np.log1p((estimate - c) ** 2 / variance / 8) for c in (middle, geometric))
    return float(4.5 * np.sum(as_is - in_logs))
