"""Slips in the rows as a whole: their outcome, their exposure, and rows that count twice."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator
from functools import reduce

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.coordinator.slips.survey import Site, Survey, pooled, sd
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.profiles import CHECKSUM_MODULUS

_TRIALS = re.compile(r"n|size|denom(inator)?|(n[ _.]?)?(totals?|trials?)", re.IGNORECASE)
_LOGGED = re.compile(r"log|(^|[ _.])ln|ln$", re.IGNORECASE)
# With a larger sd of the offset, the rows' means would differ by dozens of powers of ten.
_IMPOSSIBLE_SD = 20
# Fewer distinct rows than this can be the same by chance.
_ENOUGH_ROWS = 15


def findings(survey: Survey) -> Iterator[str]:
    for model in survey.models:
        yield from _outcome(survey, model)
        yield from _offset(survey, model)
    if repeat := next(_repeats(survey), None):
        yield Check.REPEATED_ROWS.finding(
            f"{repeat}, in the columns that the formula uses. If rows count twice, the posterior "
            "is too narrow; give each row once."
        )


def _outcome(survey: Survey, model: RegressionModel) -> Iterator[str]:
    profiles = [profile for other, profile in survey.owners if other.outcome == model.outcome]
    rows, events = sum(x.rows for x in profiles), sum(x.events or 0 for x in profiles)
    first, second = model.outcome.text, model.failures.text if model.failures else ""
    if all(x.events is not None for x in profiles) and events in (0, rows):
        yield Check.CONSTANT_OUTCOME.finding(
            f"The outcome {quoted(first)} is {str(events > 0).lower()} in every row. If that is "
            "unexpected, check how the column is coded."
        )
    if _TRIALS.fullmatch(second) and all(x.within_failures for x in profiles):
        yield Check.TRIALS_AS_FAILURES.finding(
            f"`cbind` takes successes and failures, but {quoted(second)} looks like the number "
            f"of trials; if so, write {quoted(f'cbind({first}, {second} - {first})')}."
        )


def _offset(survey: Survey, model: RegressionModel) -> Iterator[str]:
    node = model.unlogged_offset
    parts = [x.offset for other, x in survey.owners if x.offset and other.unlogged_offset == node]
    if node is None or not parts or (offset := pooled([x.values for x in parts])).lower < 0:
        return
    fault = (
        f"offset {quoted(node.text)}, which is {offset.mean:.3g} ± {sd(offset):.3g}, is added to "
        "the logarithm of the mean"
    )
    cure = f"if it is an exposure, write {quoted(f'offset(log({node.text}))')}"
    if sd(offset) > _IMPOSSIBLE_SD:
        raise InvalidInput(f"the {fault}, and is far too large for that; {cure}", model.field)
    suspect = sum(part.gain_from_log for part in parts) > 3 or offset.mean > 2 * _IMPOSSIBLE_SD
    if suspect and not any(_LOGGED.search(column.value) for column in node.columns()):
        yield Check.UNLOGGED_OFFSET.finding(
            f"The {fault}, and does not look like a logarithm; {cure}."
        )


def _repeats(survey: Survey) -> Iterator[str]:
    seen: dict[int, Site] = {}
    total = _checksum(survey.everywhere)
    for site in survey.tables:
        checksums = [profile.checksums for profile in site.profiles]
        if (distinct := max(x.distinct_rows for x in checksums)) < _ENOUGH_ROWS:
            continue
        if (first := seen.setdefault(_checksum(site), site)) is not site:
            yield f"{first.name} and {site.name} have the same rows"
        if len(survey.tables) > 2 and 2 * _checksum(site) % CHECKSUM_MODULUS == total:
            yield f"{site.name} has the same rows as the other tables together"
        if distinct >= 2 * _ENOUGH_ROWS and not reduce(operator.xor, (x.parity for x in checksums)):
            yield f"The rows of {site.name} come in identical pairs"


def _checksum(site: Site) -> int:
    return sum(profile.checksums.total for profile in site.profiles) % CHECKSUM_MODULUS
