"""One table of studies: which of its columns to read, and errors that name the study."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcfusion_core.checks import Check
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import COUNT_KEYS, MEAN_KEYS, MEASURES, StudiesEntry
from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.numerics.arrays import Mask, Vector
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.io.tables import Source, Table, open_table

_WAYS = [
    ("estimate", "se"),
    ("estimate", "variance"),
    ("estimate", "lower", "upper"),
    COUNT_KEYS,
    MEAN_KEYS,
]
_KEYS = list(dict.fromkeys(key for way in _WAYS for key in way))
_YEAR_HEADER = re.compile(r"(?i)year|yr|jahr|année|año|date|publi")
_YEAR = re.compile(r"(?<!\d)(18|19|20)\d\d(?!\d)[a-z]?")


@dataclass
class Sheet:
    table: Table
    entry: StudiesEntry
    frame: pd.DataFrame
    columns: dict[str, str]
    """The header of each key's column."""
    names: list[str]
    labelled: list[bool]
    """Whether each name is the user's."""
    years: list[str]
    """From a column of calendar years. Empty where there is none, or the name has its own."""
    notes: list[str]
    warnings: list[str]

    @property
    def source(self) -> Source:
        return self.table.source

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

    def whole_numbers(self, key: str, least: int) -> Vector:
        values = self.numbers(key)
        whole = (values >= least) & (values == np.floor(values))
        self.require(whole, key, f"needs a whole number from {least} up; correct it")
        return values

    def row(self, position: int) -> str:
        """How a message refers to a study."""
        number = f"row {self.frame.index[position]}"
        return f"{quoted(self.names[position])} ({number})" if self.labelled[position] else number

    def finding(self, check: Check, suspicion: str, key: str = "") -> str:
        return check.finding(self.source.about(suspicion, column=self.columns.get(key)))


def rounding_unit(values: Vector) -> Vector:
    """The last decimal place of each value as it was typed, supposing that zeros were dropped.

    A column has a fixed number either of decimals or of significant digits. The coarser is taken.
    """
    places = np.arange(-1, 8)[:, None] + 1
    scaled = values * 10.0**places
    exact = np.abs(scaled - np.round(scaled)) <= 1e-7 * np.abs(scaled)
    unit = 10.0 ** -np.where(exact.any(axis=0), exact.argmax(axis=0), 9)
    magnitude = 10.0 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-300)))
    relative = np.min(unit / magnitude)
    coarser: Vector = np.maximum(unit.min(), relative * magnitude)
    return coarser


def read_sheet(source: Source, entry: StudiesEntry, before: int) -> Sheet:
    """`before` studies have been read from the entry's earlier files."""
    headers = {key: getattr(entry, key) or key for key in _KEYS}
    table = open_table(source, [*headers.values(), entry.label or "label"])
    columns = {key: headers[key] for key in _way(entry, table.has, source)}
    _refuse_misnamed(table, columns)
    if label := entry.label or next(filter(table.has, ("label", "study")), None):
        columns["label"] = label
    dates = _dates(table) if label else {}
    frame = table.read(columns, {"label"})
    if not len(frame) or before + len(frame) > MAX_SUB_POSTERIORS:
        raise source.fault(f"has {len(frame):,} studies; give from 1 to {MAX_SUB_POSTERIORS:,}")
    labels = frame["label"] if label else [None] * len(frame)
    prefix = f"{entry.name} " if entry.name else ""
    names = [
        f"{prefix}study {before + position + 1}" if pd.isna(text) else shown(text, 200)
        for position, text in enumerate(labels)
    ]
    labelled = [not pd.isna(text) for text in labels]
    years = [
        found[0] if not _YEAR.search(name) and (found := _YEAR.search(dates.get(row, ""))) else ""
        for row, name in zip(frame.index, names, strict=True)
    ]
    remarks = list(frame.attrs["notes"]), list(frame.attrs["warnings"])
    return Sheet(table, entry, frame, columns, names, labelled, years, *remarks)


def _dates(table: Table) -> dict[int, str]:
    """By row, the text under headers like `year`. Nobody asked for it, so it may be unreadable."""
    columns = {name: name for name in table.names if _YEAR_HEADER.search(name)}
    with suppress(InvalidInput):
        rows = table.read(columns, columns).itertuples() if columns else ()
        return {row: " ".join(map(str, cells)) for row, *cells in rows}
    return {}


def _way(entry: StudiesEntry, has: Callable[[str], bool], source: Source) -> tuple[str, ...]:
    """The keys to read: those that fit what the entry says, and then what the table has."""
    given = {key for key in _KEYS if getattr(entry, key)}
    ways = [way for way in _WAYS if given <= set(way)]
    if entry.level:
        ways = [way for way in ways if "lower" in way]
    if entry.measure:
        ways = [MEASURES[entry.measure]]
    if entry.likelihood == "conditional":
        ways = [COUNT_KEYS]
    if entry.scale in ("ratio", "log"):
        ways = [way for way in ways if way != MEAN_KEYS]
    present = [way for way in ways if all(key in given or has(key) for key in way)]
    if not present and len(ways) > 1 and not given.intersection(COUNT_KEYS):
        raise InvalidInput(
            source.about(
                "name its columns with `estimate` and one of `se`, `variance`, or `lower` and "
                f"`upper`; or with {listed(COUNT_KEYS)}; or with {listed(MEAN_KEYS)}"
            ),
            source.field.removesuffix(".data"),
        )
    return (present or ways)[0]


def _refuse_misnamed(table: Table, columns: dict[str, str]) -> None:
    for key, name in columns.items():
        inner = re.fullmatch(r"(?:np\.)?(?:log|ln)\((.+)\)", name)
        if inner and not table.has(name) and table.has(inner[1]):
            raise table.source.fault(
                f"`{key}` names a column, and cannot be an expression; for ratios write "
                f"{quoted(f'{key}: {inner[1]}')} and add `scale: ratio`, which takes the logs"
            )
    # Arms may well share one column of sizes, or a pooled sd.
    distinct = {key: name for key, name in columns.items() if not key.startswith(("n_", "sd_"))}
    keys: dict[str, str] = {}
    for key, name in distinct.items():
        if (first := keys.setdefault(name, key)) != key:
            raise table.source.fault(
                f"`{first}` and `{key}` both name the column {quoted(name)}; correct one of them"
            )
