"""The coordinator's side of the `likelihood` kind. It sees only the owners' replies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from mcfusion_core.coins.values import FitRoughly
from mcfusion_core.job.entries import LikelihoodEntry
from mcfusion_core.text import shown
from mcfusion_workers.kinds.likelihood.owner import (
    BuildTypedLikelihood,
    LikelihoodShard,
    LikelihoodText,
)
from mcfusion_workers.kinds.loading import Build
from mcfusion_workers.kinds.shards.counts import review_counts
from mcfusion_workers.kinds.shards.loader import EntryTables, ShardLoader
from mcfusion_workers.kinds.shards.messages import Columns

_LONGEST_TITLE = 300


@dataclass
class LikelihoodLoader(ShardLoader[LikelihoodEntry]):
    kind = "likelihood"
    owner_type = LikelihoodShard

    def columns_of(self, entries: Sequence[EntryTables[LikelihoodEntry]]) -> list[Columns]:
        columns = [self._text(one.index).columns for one in entries]
        pairs = zip(entries, columns, strict=True)
        self.executor.together(*(partial(one.check_missing, used.stored) for one, used in pairs))
        return columns

    def settle(self, surveyed: Mapping[int, Build | str]) -> None:
        self.install(surveyed)
        specification, entries = self.specification, self.shard_entries
        requests = {index: BuildTypedLikelihood(self._text(index)) for index in self.entries}
        questions = [(owner, requests[k]) for owner, k in zip(surveyed, entries, strict=True)]
        # Sites would be asked this next, and a round with them may take days.
        ahead = [(owner, FitRoughly()) for owner in surveyed if owner in specification.sites]
        exchange = self.executor.exchange
        replies, _ = self.executor.together(partial(exchange, questions), partial(exchange, ahead))
        descriptions, counts = zip(*replies, strict=True)
        specification.descriptions.update(zip(surveyed, descriptions, strict=True))
        specification.warnings += review_counts(entries, counts)
        specification.site_factors |= dict.fromkeys(surveyed, "")
        for entry in self.entries.values():
            text = shown(" ".join(entry.log_likelihood.split()), _LONGEST_TITLE)
            specification.titles.append(f"Log likelihood of a row: {text}")

    def _text(self, index: int) -> LikelihoodText:
        return LikelihoodText.of(index, self.entries[index], self.job.parameters)
