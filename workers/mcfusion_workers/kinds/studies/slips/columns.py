"""A column that holds something other than what its key says."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.studies.sheet import Sheet, rounding_unit

_VARIANCE_HEADER = re.compile(r"(?i)(.*[\W_])?(vi?|var|varian\w*)([\W_].*)?")
_ERROR_HEADER = re.compile(r"(?i)(.*[\W_])?(sei?|sete|std\W?err\w*|standard[ _]error)([\W_].*)?")
_MISSING_CODE = re.compile(r"-?9{2,}(\.9+)?|-9")


def wrong_columns(sheet: Sheet) -> Iterator[str]:
    yield from _variance_for_error(sheet)
    yield from _non_events_for_sizes(sheet)
    yield from _missing_codes(sheet)
    yield from _errors_for_sds(sheet)


def _variance_for_error(sheet: Sheet) -> Iterator[str]:
    for key, other, noun, header, power in (
        ("se", "variance", "variances", _VARIANCE_HEADER, 0.5),
        ("variance", "se", "standard errors", _ERROR_HEADER, 2.0),
    ):
        name = sheet.columns.get(key, "")
        rightly_named = (_ERROR_HEADER if key == "se" else _VARIANCE_HEADER).fullmatch(name)
        if not name or rightly_named:
            continue
        values = sheet.numbers(key)
        slack = power * values ** (power - 1) * rounding_unit(values)
        twins = (_same(x, values**power, slack) for x in sheet.other_numbers.values())
        if header.fullmatch(name) or any(twins):
            yield sheet.source.about(
                f"it was given as `{key}`, but seems to hold {noun}. If so, give it as `{other}`.",
                column=name,
            )


def _same(column: Vector, expected: Vector, slack: Vector) -> bool:
    slack = np.minimum(slack + rounding_unit(column), 0.1 * expected)
    return len(set(column)) > 2 and bool((np.abs(column - expected) <= slack).all())


def _non_events_for_sizes(sheet: Sheet) -> Iterator[str]:
    """The four cells of a 2×2 table, given as events and sizes."""
    if "events_treated" not in sheet.columns or len(sheet.names) < 2:
        return
    events = [sheet.numbers(f"events_{arm}") for arm in ("treated", "control")]
    sums = [events[0] + sheet.numbers("n_treated"), events[1] + sheet.numbers("n_control")]
    for name, column in sheet.other_numbers.items():
        if np.all(np.any(events, axis=1)) and any((column == x).all() for x in (*sums, sum(sums))):
            yield sheet.source.about(
                f"the column {quoted(name)} is the sum of what were given as events and as sizes, "
                "so those seem to count people without an event. `n_treated` and `n_control` must "
                "count everyone in the arm."
            )
            return


def _missing_codes(sheet: Sheet) -> Iterator[str]:
    for key, name in sheet.columns.items():
        if key == "label" or key.startswith(("n_", "events_")):
            continue
        values = sheet.numbers(key)
        coded = np.array([bool(_MISSING_CODE.fullmatch(f"{value:g}")) for value in values])
        rest = np.abs(values[~coded])
        if len(rest) > 1 and (far := coded & (np.abs(values) > 5 * rest.max())).any():
            row = int(far.argmax())
            yield sheet.source.about(
                f"{sheet.row(row)} has {values[row]:g}, which looks like a code for a missing "
                "value but was used as a number. Fill it in or delete the row.",
                column=name,
            )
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
        yield sheet.source.about(
            f"the sds of {sheet.row(row)} are {np.exp(short[row]):.0f} times smaller than is usual "
            "here, as standard errors would be. If they are, multiply each by the square root of "
            "its arm's size."
        )
