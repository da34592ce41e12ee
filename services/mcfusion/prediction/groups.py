"""The effects of known and of new groups, from a result alone."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcfusion_core.glm.row_blocks import Draws
from mcfusion_core.groups.effect_summaries import MIDDLE_KNOTS, redraw_effect
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.numerics.arrays import Mask, Matrix, Vector
from mcfusion_core.results.document import Summary
from mcfusion_core.text import counted, listed, quoted
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.stored import StoredModel
from mcfusion_workers.kinds.regression.owner.prediction import EffectDraws, PredictorRows

# The share of the draws of a variance from which its tail is judged.
_TAIL = 0.05
# A moment that only rarer spreads than this would upset is the same in every run.
_NEVER_DRAWN = 1e-6
# Of the difference between the two sides of a 95% interval, as a share of its length.
_SKEWED = 0.25


class StoredEffects:
    """Draws the effects of all factors again, from their summaries."""

    def __init__(self, summary: Summary, draws: Draws) -> None:
        self.summary, self._draws = summary, draws
        self.by_name = {
            GroupFactor(x.factor, ()).effect_name(x.term, x.level): x for x in summary.groups
        }
        self._given: dict[str, Vector] = {}

    def redraw(self, name: str) -> Vector:
        """Each has its own stream, so that a row's prediction does not depend on the other rows."""
        pending = [name]
        while True:
            if missing := [x for x in self._regressors[pending[-1]] if x not in self._given]:
                pending.append(missing[0])
                continue
            last = pending.pop()
            others = (self._given[x] for x in self._regressors[last])
            generator = self._draws.stream.at("prediction", last).generator()
            normals = generator.standard_normal(len(self._shared))
            predictors = np.column_stack([self._shared, *others])
            values = redraw_effect(self.by_name[last], predictors, normals)
            if not pending:
                for x in self._regressors[name]:
                    if x not in self._shared_by_groups:
                        del self._given[x]
                return values
            self._given[last] = values - self.by_name[last].mean

    @cached_property
    def _regressors(self) -> dict[str, list[str]]:
        """For each effect, its group's earlier terms and then the effects of other groups."""
        terms: dict[tuple[str, str], list[str]] = {}
        regressors = {}
        for name, effect in self.by_name.items():
            earlier = terms.setdefault((effect.factor, effect.level), [])
            regressors[name] = [*earlier, *(effect.given or ())]
            earlier.append(name)
        return regressors

    @cached_property
    def _shared_by_groups(self) -> set[str]:
        """Only these are kept between rows. They were sampled, so they are few."""
        return {name for effect in self.summary.groups for name in effect.given or ()}

    @cached_property
    def _shared(self) -> Matrix:
        """The shared parameters, which come first among the draws, less their means."""
        name, effect = next(iter(self.by_name.items()))
        count = len(effect.slopes) - len(self._regressors[name])
        values = np.column_stack(list(self._draws.values.values())[:count])
        centred: Matrix = values - values.mean(0)
        return centred


@dataclass(frozen=True)
class SummarisedEffects(EffectDraws):
    """A known group's are drawn from their summaries, where the result has no draws of them."""

    stored: StoredEffects

    def of(self, level: str | None) -> Matrix:
        if level is not None and self.approximates([level]):
            names = (self.factor.effect_name(term, level) for term in self.factor.terms)
            return np.column_stack([self.stored.redraw(name) for name in names])
        return super().of(level)

    def knows(self, level: str | None) -> bool:
        if level is None:
            return False
        name = self.factor.effect_name(self.factor.terms[0], level)
        return name in self.stored.by_name or self.has_draws(level)

    def approximates(self, levels: Iterable[str | None]) -> bool:
        return any(x is not None and self.knows(x) and not self.has_draws(x) for x in levels)

    def lost_skew(self, levels: Iterable[str | None], exponential: bool) -> bool:
        """Earlier releases stored no shape. Nor is there one for an intercept and slope jointly."""
        known = (x for x in levels if x is not None and self.approximates([x]))
        for name in (self.factor.effect_name(t, x) for x in known for t in self.factor.terms):
            effect = self.stored.by_name[name]
            low, middle, high = (effect.quantiles[p] for p in ("0.025", "0.5", "0.975"))
            if effect.shape:
                low, middle, high = np.take(effect.shape.quantiles, MIDDLE_KNOTS)
            lost = effect.given is None or (exponential and len(self.factor.terms) > 1)
            if lost and abs(high + low - 2 * middle) > _SKEWED * (high - low):
                return True
        return False

    def warnings(self, levels: Iterable[str | None]) -> list[str]:
        """Of labels that the user may have meant for known groups."""
        unknown = [x for x in dict.fromkeys(levels) if x is not None and not self.knows(x)]
        name, summary = quoted(self.factor.name), self.stored.summary
        if not unknown:
            return []
        if not summary.groups:
            reason = "has `group_effects: none`" if summary.complete else "is incomplete"
            return [f"The result {reason}, so each group of {name} was predicted as a new one."]
        count = counted(len(unknown), "group")
        return [f"Not in the fit, so predicted as new: {count} of {name}, {listed(unknown)}."]


@np.errstate(all="ignore")
def unsteady_moments(
    model: StoredModel,
    effects: Mapping[Grouping, SummarisedEffects],
    rows: PredictorRows,
    block: slice,
) -> Mask:
    """Shape (rows, 2): under a log link, whether a new group leaves no steady mean, and no sd.

    Effects of variance v multiply the k-th moment by exp(k² v / 2). A few groups leave v a tail
    like v^−α, which that outgrows from v = 2 α / k² on, unless the prior on the sds prevents it.
    """
    count = len(rows.offset[block])
    variances, reach = np.zeros((len(next(iter(effects.values())).roots), count)), np.zeros(count)
    for grouping, one in effects.items():
        new = np.array([not one.knows(level) for level in rows.labels[grouping][block]])
        slopes = rows.slopes(grouping, block)[new]
        for column in np.moveaxis(one.roots, 2, 0):
            # With several causes their variances are added, which errs towards caution.
            by_cause = column.reshape(len(column), -1, slopes.shape[1])
            variances[:, new] += ((by_cause @ slopes.T) ** 2).sum(1)
        reach[new] = np.maximum(reach[new], np.linalg.norm(slopes, axis=1))
    unsteady, new, powers = np.zeros((count, 2), bool), reach > 0, np.array([1, 2])
    tail = np.sort(variances[:, new], axis=0)[int((1 - _TAIL) * len(variances)) :, :, None]
    alpha = 1 / np.log(tail[1:] / tail[0]).mean(0)  # Hill's estimate.
    chance = _TAIL * (tail[0] * powers**2 / (2 * alpha)) ** alpha
    prevented = (model.group_scale or np.inf) * reach[new, None] * powers < 1
    unsteady[new] = (chance > _NEVER_DRAWN) & ~prevented
    return unsteady
