"""The owners' profiles, gathered by site. A site is a table, or one part under `split_by`."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from mcfusion_core.text import shown
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.profiles import NumberSummary, Profile

Owner = tuple[RegressionModel, Profile]
# Each site is compared with this many of the largest, which keeps thousands of sites cheap.
_COMPARED = 8


@dataclass(frozen=True, eq=False)
class Site:
    name: str
    profiles: Sequence[Profile]

    @property
    def rows(self) -> int:
        return sum(profile.rows for profile in self.profiles)

    def labels(self, node: Expression) -> Counter[str]:
        return _added(profile.labels.get(node.key) for profile in self.profiles)

    def numbers(self, node: Expression) -> NumberSummary | None:
        parts = [x.numbers[node.key] for x in self.profiles if node.key in x.numbers]
        return pooled(parts) if parts else None


class Survey:
    def __init__(self, owners: Sequence[Owner]) -> None:
        self.owners = owners
        self.models = list({model.entry: model for model, _ in owners}.values())
        self.columns = list(dict.fromkeys(x for model in self.models for x in model.columns))
        self.everywhere = Site("the rows", [profile for _, profile in owners])
        self.tables = _largest_first(owners, lambda profile: profile.table)
        # The user may have split by something else than the site, so these can differ freely.
        self.parts = _largest_first(owners, lambda profile: profile.part)


def pairs(sites: Sequence[Site]) -> Iterator[tuple[Site, Site]]:
    return ((one, other) for k, one in enumerate(sites[:_COMPARED]) for other in sites[k + 1 :])


def pooled(parts: Sequence[NumberSummary]) -> NumberSummary:
    """Its `distinct` is a lower bound."""
    count = sum(part.count for part in parts)
    mean = sum(part.count * part.mean for part in parts) / max(count, 1)
    return NumberSummary(
        count=count,
        mean=mean,
        squares=sum(x.squares + x.count * (x.mean - mean) ** 2 for x in parts),
        lower=min((part.lower for part in parts if part.count), default=0.0),
        upper=max((part.upper for part in parts if part.count), default=0.0),
        distinct=max(part.distinct for part in parts),
        whole=all(part.whole for part in parts),
        sentinels=_added(part.sentinels for part in parts),
        codes=_added(x.codes for x in parts) if all(x.codes for x in parts) else None,
        numbers_rows=all(part.numbers_rows for part in parts),
    )


def sd(numbers: NumberSummary) -> float:
    return math.sqrt(numbers.squares / max(numbers.count - 1, 1))


def _added(tallies: Iterable[Mapping[str, int] | None]) -> Counter[str]:
    total: Counter[str] = Counter()
    for tally in tallies:
        total.update(tally)
    return total


def _largest_first(owners: Sequence[Owner], name: Callable[[Profile], str | None]) -> list[Site]:
    groups = defaultdict(list)
    for model, profile in owners:
        if label := name(profile):
            groups[label, model.entry].append(profile)
    uses = Counter(label for label, _ in groups)
    sites = [
        Site(shown(label) + (f" of entry {entry}" if uses[label] > 1 else ""), members)
        for (label, entry), members in groups.items()
    ]
    return sorted(sites, key=lambda site: -site.rows)
