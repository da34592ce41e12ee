"""Whether the outcome decided which shard a row is in. Such shards differ under any model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

from mcfusion_workers.kinds.regression.messages import Census, ModelText
from mcfusion_workers.kinds.regression.profiles import NumberSummary

# Of a shard's range. Sorting leaves no wider gap between neighbours, but a change of units does.
_WIDEST_GAP = 0.25


def is_cut_by_outcome(texts: Mapping[int, ModelText], censuses: Mapping[int, Census]) -> bool:
    """For any of the tables. Both arguments are by owner."""
    by_column: dict[tuple[int, str, str], list[NumberSummary | None]] = defaultdict(list)
    for owner, text in texts.items():
        model, profile = text.model, censuses[owner].profile
        parts = filter(None, (model.outcome, model.censoring, *model.times))
        for column in {column for part in parts for column in part.columns()}:
            if column.value == text.entry.split_by:
                return True
            if text.entry.shards and profile.rows:
                by_column[text.index, profile.table, column.key].append(
                    profile.numbers.get(column.key)
                )
    return any(_is_sorted(x) or _is_sorted(x[::-1]) for x in by_column.values())


def _is_sorted(shards: Sequence[NumberSummary | None]) -> bool:
    """Upwards, or with the rows of one value first, such as the zeros.

    A shard has no summary if its intervals are all open at this end.
    """
    first, last = shards[0], shards[-1]
    if first is None or last is None:
        return last is not None
    if first.lower == first.upper and not last.lower <= first.lower <= last.upper:
        return True
    return first.lower < last.upper and len(shards) > 1 and all(_meet(*x) for x in pairwise(shards))


def _meet(lower: NumberSummary | None, higher: NumberSummary | None) -> bool:
    if lower is None or higher is None:
        return False
    widest = _WIDEST_GAP * max(x.upper - x.lower for x in (lower, higher))
    return 0 <= higher.lower - lower.upper <= max(widest, 1 if lower.whole else 0)
