"""What an owner tells the coordinator so that it can look for slips. No row is among it."""

from __future__ import annotations

from dataclasses import dataclass

FEW_VALUES = 10
# Checksums stay below this, so that every reader of JSON keeps all their digits.
CHECKSUM_MODULUS = 2**53


@dataclass(frozen=True)
class NumberSummary:
    """The first six fields leave out the values that are counted in `sentinels`."""

    count: int
    mean: float
    squares: float
    """About the mean."""
    lower: float
    upper: float
    """The least and the greatest, rounded outwards to one digit. Zero if there is no value."""
    distinct: int
    whole: bool
    sentinels: dict[str, int]
    """The count of each value, such as 999, that people type where there is none."""
    codes: dict[str, int] | None
    """The count of each value, if all are whole numbers from -1 to `FEW_VALUES`."""
    numbers_rows: bool
    """Each row has a whole number of its own."""
    values: list[float] | None = None
    """Only of a column whose effect is asked for, if it has few and none of them is rare."""


@dataclass(frozen=True)
class OffsetSummary:
    values: NumberSummary
    gain_from_log: float
    """In the log likelihood of a constant rate, over the outcome's dispersion."""


@dataclass(frozen=True)
class Checksums:
    """Of the rows' hashes, in any order. The parts of a table combine to give the whole."""

    total: int
    parity: int
    """Their exclusive or, which is zero if the rows come in identical pairs."""
    distinct_rows: int
    """At least."""


@dataclass(frozen=True)
class Profile:
    """Columns go by their nodes' keys."""

    table: str
    part: str | None
    """The shard's name, if its rows share a value of `split_by`."""
    rows: int
    rows_read: int
    """With those that were left out."""
    warnings: tuple[str, ...]
    """From reading the table."""
    labels: dict[str, dict[str, int]]
    """For each column of text that is a factor or is tested, the rows with each label."""
    value_labels: dict[str, dict[str, float]]
    """The number behind each label, for each labelled column that is used as numbers."""
    numbers: dict[str, NumberSummary]
    logical: list[str]
    """The columns of truth values."""
    events: int | None
    """The rows in which the outcome is true, if it is a test."""
    within_failures: bool
    """Under `cbind`, no row has more successes than failures."""
    weights_are_trials: bool
    """Each row's weight is its number of trials, and not all are 1."""
    offset: OffsetSummary | None
    checksums: Checksums
