"""A column that holds something other than what its key says."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import permutations

import numpy as np

from mcfusion_core.checks import Check
from mcfusion_core.numerics.arrays import Vector
from mcfusion_workers.kinds.studies.sheet import Sheet, rounding_unit

_VARIANCE_HEADER = re.compile(r"(?i)(.*[\W_])?(vi?|var|varian\w*)([\W_].*)?")
_ERROR_HEADER = re.compile(r"(?i)(.*[\W_])?(sei?|sete|std\W?err\w*|standard[ _]error)([\W_].*)?")
_RATIO_HEADER = re.compile(r"\b((a|c|adj|s)?(hr|or|rr)|irr|sir|rom|ratios?|relative risks?)\b")
_LINEAR_HEADER = re.compile(
    r"\b(l(og|n)\w*|[sw]?md|rd|[bdgrz]|yi|te|beta|coef\w*|slope|diff\w*|mean|change|prop\w*|"
    r"prev\w*|cor\w*|auc|sens\w*|spec\w*|hedges|cohen\w*)\b"
)
_MISSING_CODE = re.compile(r"-?9{2,}(\.9+)?|-9")
# The log likelihood ratio at which the shape of the intervals decides the scale.
_DECISIVE = 4.0


def wrong_columns(sheet: Sheet, se: Vector) -> Iterator[str]:
    yield from _wrong_scale(sheet, se)
    yield from _variance_for_error(sheet)
    yield from _missing_codes(sheet)
    yield from _errors_for_sds(sheet)


def _wrong_scale(sheet: Sheet, se: Vector) -> Iterator[str]:
    if "estimate" not in sheet.columns or sheet.entry.scale in ("linear", "log"):
        return
    shape = _log_symmetry(sheet) if "lower" in sheet.columns else 0.0
    if sheet.entry.scale == "ratio":
        if shape < -_DECISIVE:
            suspicion = (
                "these do not look like ratios, since the intervals are symmetric as they stand. "
                "If they are logs or differences, remove `scale: ratio`."
            )
            yield sheet.finding(Check.RATIO_SCALE, suspicion, "estimate")
    elif shape > -_DECISIVE and (evidence := _evidence_of_ratios(sheet, se, shape)):
        suspicion = (
            f"these look like ratios, since {evidence}, but they were pooled without taking logs. "
            "If so, add `scale: ratio`; if not, `scale: linear`."
        )
        yield sheet.finding(Check.RATIO_SCALE, suspicion, "estimate")


def _evidence_of_ratios(sheet: Sheet, se: Vector, shape: float) -> str | None:
    y = sheet.numbers("estimate")
    words = re.sub(r"[\W_\d]+", " ", sheet.columns["estimate"]).casefold()
    if shape > _DECISIVE:
        return "the intervals are symmetric in logs"
    if y.min() <= 0 or _LINEAR_HEADER.search(words):
        return None
    if _RATIO_HEADER.search(words):
        return "the column is named like one and every value is positive"
    near_one = np.mean(np.abs(np.log(y)) < 3 * se) > 0.75 and 0.6 < np.median(y) < 1 / 0.6
    if len(y) > 4 and near_one and (y > 4 * se).all():
        return "every study is far from 0 and most are near 1"
    return None


def _log_symmetry(sheet: Sheet) -> float:
    """The log likelihood ratio for the geometric mean of the intervals' ends against the middle."""
    estimate, lower, upper = columns = [sheet.numbers(x) for x in ("estimate", "lower", "upper")]
    if (lower < 0).any():
        return -np.inf
    unit = np.minimum.reduce([rounding_unit(column) for column in columns])
    middle, geometric = (lower + upper) / 2, np.sqrt(lower) * np.sqrt(upper)
    variance = unit**2 / 8 + ((middle - geometric) / 5) ** 2 + (1e-4 * (upper - lower)) ** 2
    # Heavy tails, so that one mistyped row does not decide it.
    as_is, in_logs = (np.log1p((estimate - c) ** 2 / variance / 8) for c in (middle, geometric))
    return float(4.5 * np.sum(as_is - in_logs))


def _variance_for_error(sheet: Sheet) -> Iterator[str]:
    headers = {"se": _ERROR_HEADER, "variance": _VARIANCE_HEADER}
    for key, other in permutations(headers):
        name = sheet.columns.get(key, "")
        if headers[other].fullmatch(name) and not headers[key].fullmatch(name):
            suspicion = f"it is given as `{key}`, but named like `{other}`. If so, use that key."
            yield sheet.finding(Check.VARIANCE_OR_SE, suspicion, key)


def _missing_codes(sheet: Sheet) -> Iterator[str]:
    for key in sheet.columns:
        if key == "label" or key.startswith(("n_", "events_")):
            continue
        values = sheet.numbers(key)
        coded = np.array([bool(_MISSING_CODE.fullmatch(f"{value:g}")) for value in values])
        rest = np.abs(values[~coded])
        if len(rest) > 1 and (far := coded & (np.abs(values) > 5 * rest.max())).any():
            row = int(far.argmax())
            suspicion = (
                f"{sheet.row(row)} has {values[row]:g}, which looks like a code for a missing "
                "value. If so, fill it in or delete the row."
            )
            yield sheet.finding(Check.MISSING_CODE, suspicion, key)
            return


def _errors_for_sds(sheet: Sheet) -> Iterator[str]:
    """A paper that gave standard errors has "sds" that are √n times too small."""
    if "sd_treated" not in sheet.columns or len(sheet.names) < 4:
        return
    if sheet.entry.measure == "standardised_mean_difference":
        return  # Each study may have its own instrument.
    sd = np.log(sheet.numbers("sd_treated") * sheet.numbers("sd_control")) / 2
    root = np.log(sheet.numbers("n_treated") * sheet.numbers("n_control")) / 4
    short = np.median(sd) - sd
    usual = max(np.log(3), 5 * float(np.median(np.abs(short))))
    for row in np.flatnonzero((short > usual) & (np.abs(short - root) < np.log(1.6)))[:3]:
        yield sheet.finding(
            Check.SE_AS_SD,
            f"the sds of {sheet.row(row)} are {np.exp(short[row]):.0f} times smaller than is usual "
            "here, as standard errors would be. If they are, multiply each by the square root of "
            "its arm's size.",
        )
