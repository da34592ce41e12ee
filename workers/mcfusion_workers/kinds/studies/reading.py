"""From an entry to its studies, by whichever columns its tables have. It runs beside the files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from mcfusion_core.job.entries import COUNT_KEYS, StudiesEntry
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import listed
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables import sources_of
from mcfusion_workers.kinds.studies.sheet import Sheet, read_sheet, rounding_unit
from mcfusion_workers.kinds.studies.slips import slips_in
from mcfusion_workers.kinds.studies.study import FourfoldTable, Study, StudyTable

_CORRECTION = 0.5
# How far from the middle of its interval an estimate may be, as a share of the interval's width.
_LOPSIDED = 0.1
_ARMS = ("treated", "control")
# The conditional likelihood takes a time that is quadratic in a table's events.
_MOST_TRIALS = 20_000
_SMALL_CELL = 5


class Estimates(NamedTuple):
    values: Vector
    se: Vector
    measure: str | None
    """What they are estimates of, where the entry shows it."""


def read_studies(index: int, entry: StudiesEntry, access: Access) -> list[StudyTable]:
    tables: list[StudyTable] = []
    for source in sources_of(index, entry, access):
        sheet = read_sheet(source, entry, sum(len(table.studies) for table in tables))
        found = _estimates_of(sheet)
        counts = _fourfold_tables(sheet)
        figures = found.values.tolist(), found.se.tolist(), counts, sheet.years
        moderators = None
        if entry.moderators:
            # Imported here, so that other jobs do not wait for the formula libraries.
            from mcfusion_workers.kinds.studies.moderators import read_moderators

            moderators = read_moderators(index, entry.moderators, sheet, found.values)
        with np.errstate(all="ignore"):
            slips = list(slips_in(sheet, found.values, found.se))
        tables.append(
            StudyTable(
                source=replace(source, reference=None),
                entry=index,
                studies=list(map(Study, sheet.names, sheet.labelled, *figures)),
                measure=found.measure,
                moderators=moderators,
                notes=sheet.notes,
                warnings=[*sheet.warnings, *slips, *_sparse_cells(sheet, found)],
            )
        )
    return tables


def _estimates_of(sheet: Sheet) -> Estimates:
    with np.errstate(all="ignore"):
        if "events_treated" in sheet.columns:
            found = _from_counts(sheet)
        elif "mean_treated" in sheet.columns:
            found = _from_means(sheet)
        else:
            found = _reported(sheet)
    usable = (found.se > 1e-100) & (found.se < 1e100) & (np.abs(found.values) < 1e100)
    sheet.require(usable, None, "is on too extreme a scale; change its units")
    return found


def _counts_of(sheet: Sheet) -> Matrix:
    """A row for each study, with the columns of `COUNT_KEYS`."""
    counts = np.array([sheet.whole_numbers(key, int(key.startswith("n_"))) for key in COUNT_KEYS])
    for key, fits in zip(COUNT_KEYS[::2], counts[::2] <= counts[1::2], strict=True):
        sheet.require(fits, key, "has more events than people in an arm; correct it")
    return counts.T


def _on_scale(sheet: Sheet, key: str) -> Vector:
    """A column on the scale of `mu`."""
    values = sheet.numbers(key)
    if sheet.entry.scale != "ratio":
        return values
    sheet.require(
        values > 0,
        key,
        "has a ratio of zero or less; correct it, or if these are logs or differences remove "
        "`scale: ratio`",
    )
    return np.log(values)


def _rounding_slack(sheet: Sheet) -> Vector:
    """How far their last printed digits can put an estimate from the middle of its interval."""
    values = np.array([sheet.numbers(key) for key in ("estimate", "lower", "upper")])
    units = np.array([rounding_unit(column) for column in values])
    # A column that is coarser than the others may only have lost its zeros, as `1.00` does.
    errors = np.minimum(units, np.maximum(units.min(axis=0), np.abs(values) / 100)) / 2
    estimate, lower, upper = errors / values if sheet.entry.scale == "ratio" else errors
    slack: Vector = estimate + (lower + upper) / 2
    if sheet.entry.scale is None:
        # Rounding is no excuse for figures that fit a ratio, such as 2 (1 to 4).
        centre, low, high = values
        slack[(low > 0) & (np.abs(centre - np.sqrt(low * high)) <= _LOPSIDED * (high - low))] = 0
    return slack


def _reported(sheet: Sheet) -> Estimates:
    estimate = _on_scale(sheet, "estimate")
    measure = "log_ratio" if sheet.entry.scale in ("ratio", "log") else None
    logged = sheet.entry.scale == "ratio"
    if measure:
        sheet.notes.append("mu is the log of the ratio.")
    for key, noun in (("se", "standard error"), ("variance", "variance")):
        if key in sheet.columns:
            values = sheet.numbers(key)
            sheet.require(values > 0, key, f"has a {noun} of zero or less; correct it")
            if logged:
                sheet.notes.append(f"Each {noun} was taken for that of the ratio's log.")
            return Estimates(estimate, values if key == "se" else np.sqrt(values), measure)
    lower, upper = _on_scale(sheet, "lower"), _on_scale(sheet, "upper")
    sheet.require(
        lower < upper,
        "upper",
        "has an interval with no width; check its two ends, or give more digits",
    )
    sheet.require(
        np.abs(estimate - (lower + upper) / 2)
        <= _LOPSIDED * (upper - lower) + _rounding_slack(sheet),
        "estimate",
        "is not in the middle of its interval"
        + (
            " in logs; correct it, or if these are not ratios remove `scale: ratio`"
            if logged
            else "; correct it, or for ratios add `scale: ratio`, or for rounded differences "
            "`scale: linear`"
        ),
    )
    level = sheet.entry.level or 0.95
    sheet.notes.append(f"Standard errors come from {100 * level:g}% normal intervals.")
    return Estimates(estimate, (upper - lower) / (2 * ndtri((1 + level) / 2)), measure)


def _from_counts(sheet: Sheet) -> Estimates:
    """Arrays here have the treated arm in their first row and the control arm in the second."""
    counts = _counts_of(sheet).T
    events, size = counts[::2], counts[1::2]
    sparse = ((events == 0) | (events == size)).any(axis=0)
    others = size - events + _CORRECTION * sparse
    events = events + _CORRECTION * sparse
    measure = sheet.entry.measure or "log_odds_ratio"
    if measure == "log_odds_ratio":
        effect, variance = np.log(events / others), 1 / events + 1 / others
    else:
        effect, variance = np.log(events / (events + others)), others / events / (events + others)
    sheet.notes.append(_meaning(measure))
    if sparse.any() and sheet.entry.likelihood == "conditional":
        sheet.notes.append(
            f"Zero cells are used as they are. Only a study's own estimate and weight, I² and the "
            f"default prior on tau come from counts corrected by {_CORRECTION}."
        )
    elif sparse.any():
        names = listed(name for name, zero in zip(sheet.names, sparse, strict=True) if zero)
        sheet.notes.append(
            f"Studies with a zero cell were kept, with {_CORRECTION} added to each of their "
            f"four cells: {names}."
        )
    return Estimates(effect[0] - effect[1], np.sqrt(variance.sum(axis=0)), measure)


def _from_means(sheet: Sheet) -> Estimates:
    mean, sd = (np.array([sheet.numbers(f"{x}_{arm}") for arm in _ARMS]) for x in ("mean", "sd"))
    size = np.array([sheet.whole_numbers(f"n_{arm}", 2) for arm in _ARMS])
    for arm, positive in zip(_ARMS, sd > 0, strict=True):
        sheet.require(positive, f"sd_{arm}", "has a standard deviation of zero or less; correct it")
    measure = sheet.entry.measure or "mean_difference"
    sheet.notes.append(_meaning(measure))
    difference = mean[0] - mean[1]
    if measure == "mean_difference":
        return Estimates(difference, np.sqrt((sd**2 / size).sum(axis=0)), measure)
    df = size.sum(axis=0) - 2
    pooled = np.sqrt(((size - 1) * sd**2).sum(axis=0) / df)
    unbiasing = np.exp(gammaln(df / 2) - gammaln((df - 1) / 2)) / np.sqrt(df / 2)
    g = unbiasing * difference / pooled
    sheet.notes.append("Each standardised mean difference is Hedges' g.")
    se = np.sqrt((1 / size).sum(axis=0) + g**2 / (2 * size.sum(axis=0)))
    return Estimates(g, se, measure)


def _meaning(measure: str) -> str:
    return f"mu is the {measure.replace('_', ' ')} of treated against control."


def _fourfold_tables(sheet: Sheet) -> Sequence[FourfoldTable | None]:
    if sheet.entry.likelihood != "conditional":
        return [None] * len(sheet.names)
    counts = [map(int, row) for row in _counts_of(sheet)]
    tables = [FourfoldTable(a, n - a, c, m - c) for a, n, c, m in counts]
    sheet.require(
        np.array([table.trials <= _MOST_TRIALS for table in tables]),
        None,
        f"has over {_MOST_TRIALS:,} events, which is the limit for the conditional likelihood; put "
        "it in an entry without `likelihood`, since the normal one is accurate there",
    )
    if idle := [name for name, table in zip(sheet.names, tables, strict=True) if not table.trials]:
        sheet.notes.append(
            f"Studies in which no one, or everyone, had an event say nothing of the odds ratio: "
            f"{listed(idle)}."
        )
    return tables


def _sparse_cells(sheet: Sheet, estimates: Estimates) -> Iterator[str]:
    if "events_treated" not in sheet.columns or sheet.entry.likelihood == "conditional":
        return
    counts = _counts_of(sheet)
    events, others = counts[:, ::2], counts[:, 1::2] - counts[:, ::2]
    odds = estimates.measure == "log_odds_ratio"
    least = (np.minimum(events, others) if odds else events).min(axis=1)
    small = least < _SMALL_CELL
    if max(np.average(small, weights=estimates.se**-2), np.mean(least == 0)) > 1 / 3:
        instead = "" if odds else " in place of `measure`; it gives odds ratios"
        yield sheet.source.about(
            f"{small.sum():,} of {len(small):,} studies have a cell below {_SMALL_CELL}, where the "
            "normal approximation is poor and tends to understate an effect. Consider "
            f"`likelihood: conditional`{instead}."
        )
