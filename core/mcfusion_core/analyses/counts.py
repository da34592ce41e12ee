"""Whether counts vary more, or are zero more often, than their family allows.

Under the true model, a statistic of the rows and one draw of the parameters and group effects has
the distribution that it has at the truth (Johnson 2007). Its mean over draws varies less still.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from mcfusion_core.checks import Check
from mcfusion_core.families.binomial import Binomial
from mcfusion_core.families.negative_binomial import NegativeBinomial
from mcfusion_core.families.poisson import Poisson
from mcfusion_core.fit import Additions, Fit
from mcfusion_core.glm.family import Family
from mcfusion_core.glm.outcomes import Counts, Events, Successes
from mcfusion_core.glm.row_blocks import ReadsRows, RowBlock, SiteRequest
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.job.entries import RegressionEntry
from mcfusion_core.numerics.arrays import Matrix
from mcfusion_core.results.document import ModelCheck
from mcfusion_core.text import listed

_DRAWS = 16
# A warning needs this score, and this ratio to what is expected: a slight excess is harmless.
_SCORE, _EXCESS = 3.5, {Check.OVERDISPERSION: 1.25, Check.EXCESS_ZEROS: 1.1}
_CURES = {
    "poisson": ("use `negative_binomial`", "use `negative_binomial` or `zero_inflated_poisson`"),
    "binomial": ("use `beta_binomial`", "use `beta_binomial`"),
    "negative_binomial": ("", "use `zero_inflated_negative_binomial`"),
}


def analyse(fit: Fit) -> Additions:
    problem, families = fit.problem, {}
    for owner in fit.row_owners:
        entry = problem.job.sub_posteriors[problem.descriptions[owner].entry]
        if isinstance(entry, RegressionEntry) and entry.family in _CURES:
            families[owner] = entry.family
    # Draws from a method with a bias of its own would be blamed on the model.
    if not families or fit.guarantee == "approximate" or len(fit.draws) < _DRAWS:
        return {}
    replies = problem.executor.ask(families, CompareCounts(fit.for_owners(_DRAWS)))
    checks, warnings, notes = [], [], []
    for position, check in enumerate(_EXCESS):
        parts = dict(zip(families, (reply[position] for reply in replies), strict=True))
        if hidden := [problem.descriptions[x].name for x, part in parts.items() if part is None]:
            notes.append(f"The check `{check}` lacks {listed(hidden)}, where it rests on few rows.")
        given = [part for part in parts.values() if part is not None]
        excess, variance, expected = sum(given, np.zeros((3, _DRAWS)))
        if not variance.all():
            continue
        # The 1 keeps a single rare event from counting as plain evidence.
        score = float(np.mean(excess / np.sqrt(variance + 1)))
        ratio = 1 + excess.mean() / expected.mean()
        rejected = bool(score > _SCORE and ratio > _EXCESS[check])
        checks.append(ModelCheck(check=check, statistic=score, p=ndtr(-score), rejected=rejected))
        if rejected:
            family = next(x for x in families.values() if _CURES[x][position])
            warnings.append(_warning(check, ratio, family, _CURES[family][position]))
    return {"checks": checks, "warnings": warnings, "notes": notes}


def _warning(check: Check, ratio: float, family: str, cure: str) -> str:
    found = (
        f"The counts are overdispersed: they vary about {ratio:.1f} times as much as `{family}` "
        "allows, so the intervals are too narrow"
        if check == Check.OVERDISPERSION
        else f"There are too many zeros: {ratio:.1f} times as many as `{family}` expects"
    )
    return check.finding(f"{found}; {cure}, or add a term that is missing.")


@dataclass(frozen=True)
class CompareCounts(SiteRequest[list[Matrix | None]]):
    """For counts: how far their spread, and their number of zeros, exceed what the model expects.
    Each is a rounded sum over its rows at a few draws, and is withheld if it rests on few rows."""

    title = "Checks of the counts"

    @classmethod
    def allowance(cls, analyses: Analyses, family: Family) -> int:
        counts = isinstance(family, Poisson | Binomial | NegativeBinomial)
        return int(counts and family.outcome is not Events)

    def fits(self, analyses: Analyses) -> bool:
        return self.draws.size <= _DRAWS

    def answer(self, owner: ReadsRows) -> list[Matrix | None]:
        """For the spread and for the zeros: the excess, its variance, and what was expected."""
        sums, disclosure = np.zeros((2, 3, self.draws.size)), owner.disclosure
        rows, largest, sizes = np.zeros(2), 0.0, 0.0
        for block in owner.sample(self.draws):
            y = block.outcome
            # A single trial can show neither.
            used = y.trials > 1 if isinstance(y, Successes) else np.ones(len(y), bool)
            terms, weights = np.array([_spread(block), _zeros(block)]), block.weights * used
            sums += terms @ weights
            rows += np.bincount(y.values[used] == 0, minlength=2)
            shares = np.abs(terms[0, 0]).mean(axis=0) * weights
            largest, sizes = max(largest, shares.max()), sizes + shares.sum()
        hidden = (
            disclosure.hides(rows.sum()) or largest > disclosure.max_share * sizes,
            any(map(disclosure.hides, rows)),
        )
        return [None if x else disclosure.rounded(y) for x, y in zip(hidden, sums, strict=True)]


def _spread(block: RowBlock) -> list[Matrix]:
    """The squared residual, less its mean and its regression on the residual (Dean 1992)."""
    y, mean = block.outcome, block.expected()
    if isinstance(block.family, NegativeBinomial):
        return [np.zeros_like(mean)] * 3
    each = 1 / np.maximum(y.trials, 1) if isinstance(y, Successes) else 0.0
    residual, variance = y.values - mean, mean * (1 - mean * each)
    excess = residual**2 - variance - (1 - 2 * mean * each) * residual
    # Without the 1, rows that expect almost nothing would give the sum a long tail.
    expected = variance / (1 + variance)
    return [excess / (1 + variance), 2 * (1 - each) * expected**2, expected]


def _zeros(block: RowBlock) -> list[Matrix]:
    y = block.outcome
    assert isinstance(y, Counts)
    zeros = replace(y, values=np.zeros(len(y)))
    logs = block.family.log_probability(zeros, block.predictors({}), block.extras)
    assert logs is not None
    chance = np.exp(logs)
    return [(y.values == 0) - chance, chance * (1 - chance), chance]
