"""The owners' profiles, gathered by site. A site is a table, or one part under `split_by`."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from mcfusion_core.text import shown
from mcfusion_workers.kinds.regression.formula.expressions import Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.owner.profile import NumberSummary, Profile

# Each site is compared with this many of the largest, which keeps thousands of sites cheap.
_COMPARED = 8


@dataclass(frozen=True)
class PooledNumbers:
    parts: Sequence[NumberSummary]

    @cached_property
    def count(self) -> int:
        return sum(part.count for part in self.parts)

    @cached_property
    def mean(self) -> float:
        return sum(part.count * part.mean for part in self.parts) / max(self.count, 1)

    @cached_property
    def sd(self) -> float:
        squares = sum(x.squares + x.count * (x.mean - self.mean) ** 2 for x in self.parts)
        return math.sqrt(squares / max(self.count - 1, 1))

    @property
    def lower(self) -> float:
        return min(part.lower for part in self.parts)

    @property
    def upper(self) -> float:
        return max(part.upper for part in self.parts)

    @property
    def distinct(self) -> int:
        """At least."""
        return max(part.distinct for part in self.parts)

    @property
    def sentinels(self) -> Counter[float]:
        return sum((Counter(part.sentinels) for part in self.parts), Counter())

    @property
    def codes(self) -> Counter[int]:
        if any(part.codes is None for part in self.parts):
            return Counter()
        return sum((Counter(part.codes) for part in self.parts), Counter())


@dataclass(frozen=True, eq=False)
class Site:
    name: str
    profiles: Sequence[Profile]

    @cached_property
    def rows(self) -> int:
        return sum(profile.rows for profile in self.profiles)

    def labels(self, node: Expression) -> Counter[str]:
        counts: Counter[str] = Counter()
        for profile in self.profiles:
            counts.update(profile.labels.get(node, ()))
        return counts

    def numbers(self, node: Expression) -> PooledNumbers:
        return PooledNumbers([x.numbers[node] for x in self.profiles if node in x.numbers])


@dataclass
class Survey:
    profiles: Sequence[Profile]

    @cached_property
    def everywhere(self) -> Site:
        return Site("the rows", self.profiles)

    @cached_property
    def models(self) -> list[RegressionModel]:
        return list({profile.model.entry: profile.model for profile in self.profiles}.values())

    @cached_property
    def tables(self) -> list[Site]:
        """The largest first."""
        return _gathered(self.profiles, lambda profile: profile.table)

    @cached_property
    def parts(self) -> list[Site]:
        """The user may have split by something else than the site, so these can differ freely."""
        return _gathered([x for x in self.profiles if x.part], lambda profile: profile.part)

    @cached_property
    def number_columns(self) -> list[Expression]:
        return list(dict.fromkeys(node for profile in self.profiles for node in profile.numbers))


def pairs(sites: Sequence[Site]) -> Iterable[tuple[Site, Site]]:
    return ((one, other) for k, one in enumerate(sites[:_COMPARED]) for other in sites[k + 1 :])


def _gathered(profiles: Sequence[Profile], name: Callable[[Profile], Hashable]) -> list[Site]:
    groups = defaultdict(list)
    for profile in profiles:
        groups[name(profile), profile.model.entry].append(profile)
    uses = Counter(label for label, _ in groups)
    sites = [
        Site(shown(label) + (f" of entry {entry}" if uses[label] > 1 else ""), members)
        for (label, entry), members in groups.items()
    ]
    return sorted(sites, key=lambda site: -site.rows)
