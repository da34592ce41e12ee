"""The coordinator's side of the `likelihood` kind. It sees only the owners' replies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from mcfusion_core.coins.values import FitRoughly
from mcfusion_core.expressions.functions import Expr, LogAddExp
from mcfusion_core.expressions.likelihood.language import RowExpression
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
        if ahead and any(_is_mixture(self._text(index).row) for index in self.entries):
            specification.warnings.append(
                "A mixture can have several modes, and sites allow no search for them, so these "
                "draws may miss all but one; give its parts bounds that keep them apart."
            )
        specification.site_factors |= dict.fromkeys(surveyed, "")
        for entry in self.entries.values():
            text = shown(" ".join(entry.log_likelihood.split()), _LONGEST_TITLE)
            specification.titles.append(f"Log likelihood of a row: {text}")

    def _text(self, index: int) -> LikelihoodText:
        return LikelihoodText.of(index, self.entries[index], self.job.parameters)


def _is_mixture(row: RowExpression) -> bool:
    """Of parts that each fit the rows. An extra chance of a zero is not one."""

    def fits_rows(part: Expr) -> bool:
        names = {x.name for x in part.free_symbols}
        return not (names.isdisjoint(row.columns) or names.isdisjoint(row.parameters))

    return any(all(map(fits_rows, one.args)) for one in row.expression.atoms(LogAddExp))
