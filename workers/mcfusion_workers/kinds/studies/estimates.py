"""Studies' estimates and standard errors, from whichever columns their table has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import COUNT_KEYS, StudiesEntry
from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.tables import Source, open_table
from mcfusion_workers.io.tables.locating import sources_of

_WAYS = [("estimate", "se"), ("estimate", "variance"), ("estimate", "lower", "upper"), COUNT_KEYS]
_KEYS = list(dict.fromkeys(key for way in _WAYS for key in way))
_CORRECTION = 0.5
# How far from the middle of its interval an estimate may be, as a share of the interval's width.
_LOPSIDED = 0.1


class Study(NamedTuple):
    name: str
    estimate: float
    se: float


def read_studies(index: int, entry: StudiesEntry, access: Access) -> tuple[list[Study], list[str]]:
    """The studies, and notes on how they were read."""
    studies: list[Study] = []
    notes: list[str] = []
    for source in sources_of(index, entry, access):
        sheet = _read(source, entry, len(studies))
        with np.errstate(all="ignore"):
            estimate, se = sheet.from_counts() if "n_treated" in sheet.columns else sheet.reported()
        usable = (se > 1e-100) & (se < 1e100) & (np.abs(estimate) < 1e100)
        sheet.require(usable, None, "is on too extreme a scale; change its units")
        studies += map(Study, sheet.names, estimate.tolist(), se.tolist())
        notes += sheet.notes
    return studies, list(dict.fromkeys(notes))


def _read(source: Source, entry: StudiesEntry, before: int) -> _Sheet:
    names = {key: getattr(entry, key) or key for key in _KEYS}
    table = open_table(source, [*names.values(), entry.label or "label"])
    columns = {key: names[key] for key in _way(entry, table.has, source)}
    label = entry.label or next(filter(table.has, ("label", "study")), None)
    frame = table.read(columns | ({"label": label} if label else {}), {"label"})
    if not len(frame) or before + len(frame) > MAX_SUB_POSTERIORS:
        raise source.fault(f"has {len(frame):,} studies; give from 1 to {MAX_SUB_POSTERIORS:,}")
    labels = frame["label"] if label else [None] * len(frame)
    prefix = f"{entry.name} " if entry.name else ""
    studies = [
        f"{prefix}study {before + position + 1}" if pd.isna(text) else shown(text, 200)
        for position, text in enumerate(labels)
    ]
    return _Sheet(source, entry, frame, columns, studies, list(frame.attrs["notes"]))


def _way(entry: StudiesEntry, has: Callable[[str], bool], source: Source) -> tuple[str, ...]:
    """The keys to read: those that fit what the entry says, and then what the table has."""
    given = {key for key in _KEYS if getattr(entry, key)}
    given |= {"lower"} if entry.level else {"n_treated"} if entry.measure else set()
    ways = [way for way in _WAYS if given <= set(way)]
    present = [way for way in ways if all(key in given or has(key) for key in way)]
    if not present and len(ways) > 1:
        raise InvalidInput(
            source.about(
                "name its columns with `estimate` and one of `se`, `variance`, or `lower` and "
                f"`upper`; or with {listed(COUNT_KEYS)}"
            ),
            source.field.removesuffix(".data"),
        )
    return (present or ways)[0]


@dataclass
class _Sheet:
    source: Source
    entry: StudiesEntry
    frame: pd.DataFrame
    columns: dict[str, str]
    names: list[str]
    notes: list[str]

    def require(self, good: Mask, key: str | None, fault: str) -> None:
        if not good.all():
            first = int(good.argmin())
            message = f"the study {quoted(self.names[first])} {fault}"
            raise self.source.fault(message, self.frame.index[first], self.columns.get(key or ""))

    def numbers(self, key: str) -> Vector:
        cells = self.frame[key]
        self.require(cells.notna().to_numpy(), key, f"has no `{key}`; fill it in or delete the row")
        values: Vector = pd.to_numeric(cells.astype(str), errors="coerce").to_numpy(dtype=float)
        self.require(np.isfinite(values), key, f"needs a finite number as its `{key}`; correct it")
        return cells.to_numpy(dtype=float) if cells.dtype == float else values

    def reported(self) -> tuple[Vector, Vector]:
        estimate = self.numbers("estimate")
        for key, noun in (("se", "standard error"), ("variance", "variance")):
            if key in self.columns:
                values = self.numbers(key)
                self.require(values > 0, key, f"has a {noun} of zero or less; correct it")
                return estimate, values if key == "se" else np.sqrt(values)
        lower, upper = self.numbers("lower"), self.numbers("upper")
        self.require(lower < upper, "upper", "has an interval with no width; check its two ends")
        self.require(
            np.abs(estimate - (lower + upper) / 2) <= _LOPSIDED * (upper - lower),
            "estimate",
            "is not in the middle of its interval; correct it, or for a ratio give the logs of "
            "the estimate and of both ends",
        )
        level = self.entry.level or 0.95
        self.notes.append(f"Standard errors come from {100 * level:g}% normal intervals.")
        return estimate, (upper - lower) / (2 * ndtri((1 + level) / 2))

    def from_counts(self) -> tuple[Vector, Vector]:
        """Arrays here have the treated arm in their first row and the control arm in the second."""
        counts = {key: self.numbers(key) for key in COUNT_KEYS}
        for key, values in counts.items():
            least = int(key.startswith("n_"))
            whole = (values >= least) & (values == np.floor(values))
            self.require(whole, key, f"needs a whole number from {least} up; correct it")
        events, size = np.array(list(counts.values())).reshape(2, 2, -1).transpose(1, 0, 2)
        for key, fits in zip(COUNT_KEYS[::2], events <= size, strict=True):
            self.require(fits, key, "has more events than people in an arm; correct it")
        sparse = ((events == 0) | (events == size)).any(axis=0)
        others = size - events + _CORRECTION * sparse
        events = events + _CORRECTION * sparse
        measure = self.entry.measure or "log_odds_ratio"
        if measure == "log_odds_ratio":
            effect, variance = np.log(events / others), 1 / events + 1 / others
        else:
            effect, variance = (
                np.log(events / (events + others)),
                others / events / (events + others),
            )
        self.notes.append(f"mu is the {measure.replace('_', ' ')} of treated against control.")
        if sparse.any():
            names = listed(name for name, zero in zip(self.names, sparse, strict=True) if zero)
            self.notes.append(
                f"Studies with a zero cell were kept, with {_CORRECTION} added to each of their "
                f"four cells: {names}."
            )
        return effect[0] - effect[1], np.sqrt(variance.sum(axis=0))
