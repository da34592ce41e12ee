"""How many rows each shard could use, and what the user is told of the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from mcfusion_core.errors import InvalidInput
from mcfusion_core.text import counted, listed, quoted, shown


@dataclass(frozen=True)
class RowCounts:
    table: str
    kept: int
    dropped: int
    weightless: int
    """Complete rows that were left out because their weight is zero."""
    missing: Mapping[str, int]
    """By column."""


def review_counts(entries: Sequence[int], shards: Sequence[RowCounts]) -> list[str]:
    """Warnings, given each shard's entry and counts. An entry with no usable row is an error."""
    kept: Counter[str] = Counter()
    missing: Counter[str] = Counter()
    for shard in shards:
        kept[shard.table] += shard.kept
        missing.update(shard.missing)
    where = ", ".join(f"{count:,} in {quoted(name)}" for name, count in missing.most_common(12))
    useful = {entry for entry, shard in zip(entries, shards, strict=True) if shard.kept}
    for entry, shard in zip(entries, shards, strict=True):
        if entry not in useful:
            cause = f"every row has a missing value ({where})" if where else "it has no rows"
            if any(one.weightless for one in shards):
                cause = "it has no row with a weight above zero"
            raise InvalidInput(
                f"{shown(shard.table)} is of no use: {cause}; fill it in or leave it out",
                f"sub_posteriors[{entry}].data",
            )
    warnings = []
    if dropped := sum(shard.dropped for shard in shards):
        warnings.append(
            f"Dropped {counted(dropped, 'row')} of {kept.total() + dropped:,} for missing "
            f"values{where and f' ({where})'}."
        )
    if empty := [table for table, count in kept.items() if not count]:
        warnings.append(f"No usable row was found in {listed(empty)}.")
    return warnings
