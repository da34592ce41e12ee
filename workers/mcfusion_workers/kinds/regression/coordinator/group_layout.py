"""The coordinator's decisions on group terms: which factor is integrated out, and the priors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.factors import INTERCEPT_TERM, GroupFactor
from mcfusion_core.groups.likelihood import integrates
from mcfusion_core.groups.quadrature import affordable_orders
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.job.entries import GroupReporting
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import counted, natural_order, quoted, shown
from mcfusion_workers.kinds.regression.coordinator import group_checks
from mcfusion_workers.kinds.regression.coordinator.regrouping import Holder, regroup
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import INTERCEPT, RegressionModel
from mcfusion_workers.kinds.regression.messages import GroupLayout, SampledLevels
from mcfusion_workers.kinds.regression.owner.encoded import EncodedShard

# Of a group sd's default half-normal prior: as wide as that of a coefficient.
_WIDTH = 2.5
# A row's typical information on η, in the link's units. It only scales the latents.
_ROW_INFORMATION = 0.25


class _Census(NamedTuple):
    labels: group_checks.LabelCensus
    slopes: Moments


@dataclass
class GroupPlanner:
    executor: Executor
    holders: Mapping[int, Holder]
    unit: float
    """A large but plausible change in the linear predictor."""
    priors: list[NormalPrior] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def plan(
        self, designs: Sequence[Design], scale: float | None, reporting: GroupReporting
    ) -> GroupLayout:
        """`designs` has one for each entry, in order, and `scale` is the user's `group_scale`."""
        models = list({one.model.entry: one.model for one in self.holders.values()}.values())
        factors, *others = map(_factors, models, designs)
        if any(list(other.items()) != list(factors.items()) for other in others):
            raise FormulaError("the entries' group terms differ; give every entry the same ones")
        counts = {x: self._survey(x, factor, scale, models[0]) for x, factor in factors.items()}
        self.warnings += group_checks.check_duplicates(
            self.executor, self.holders, models[0], designs[0], factors, counts
        )
        integrated = None
        if all(integrates(model.family) for model in models):
            integrated = max(counts, key=counts.__getitem__)
            self._integrate(integrated, factors[integrated], models)
        sampled = {x: self._sampled(x, factors[x], counts[x]) for x in factors if x != integrated}
        return GroupLayout(factors, integrated, sampled, next(iter(self.holders)), reporting)

    def _survey(
        self, grouping: Grouping, factor: GroupFactor, scale: float | None, model: RegressionModel
    ) -> int:
        """Sets the factor's priors, and returns its number of groups."""
        parts = self.executor.ask(self.holders, EncodedShard, _census, grouping, factor.terms)
        keys = np.unique(np.concatenate([x.labels.keys for x in parts]))
        name = quoted(grouping.name)
        if len(keys) < 2:
            raise FormulaError(
                f"{name} is the same in every row, so there is no spread between its groups; "
                "remove the term, or give each site's file a `name` and use `site_column`"
            )
        pooled = Moments.pooled([x.slopes for x in parts])
        self.warnings += group_checks.check_labels(grouping, [x.labels for x in parts])
        self.warnings += group_checks.check_sizes(factor, len(keys), pooled.count, model)
        spreads = np.where(pooled.sd > 0, pooled.sd, np.abs(pooled.mean))[:-1]
        for term, sd, spread in zip(factor.terms, factor.sds, spreads.tolist(), strict=True):
            if not spread:
                raise FormulaError(f"the slope {quoted(term)} is zero in every row; remove it")
            width = scale or _WIDTH * self.unit / spread
            self.priors.append(NormalPrior(sd, 0.0, width, default=scale is None))
            which = "prior" if scale else "default prior"
            self.notes.append(f"The {which} on {shown(sd)} is half-normal with scale {width:.4g}.")
        if factor.correlations:
            self.notes.append(f"The correlations within {name} have the prior LKJ(1).")
        if scale is None and len(keys) < 5:
            self.warnings.append(
                f"With {counted(len(keys), 'group')} of {name}, their spread depends on its prior; "
                "set `prior.group_scale`."
            )
        self.notes.append(f"{name} has {counted(len(keys), 'group')}.")
        return len(keys)

    def _integrate(
        self, grouping: Grouping, factor: GroupFactor, models: Sequence[RegressionModel]
    ) -> None:
        name, q = quoted(grouping.name), len(factor.terms)
        if any(isinstance(x.family, RowFamily) for x in models) and len(affordable_orders(q)) < 2:
            raise FormulaError(
                f"{q} effects for each group of {name} are too many to integrate; keep fewer"
            )
        cure = (
            f"if each site numbers its own groups, write `(1 | site:{grouping.name})` with "
            "`site_column: site`"
        )
        if moved := regroup(self.executor, self.holders, grouping, cure):
            self.notes.append(
                f"{counted(moved, 'group')} of {name} had rows in several shards, and each "
                f"was moved to one owner. Equal labels count as one group: {cure}."
            )
        in_own_units = all(x.family.link.of_outcome and x.family.scales for x in models)
        one_design = len({holder.columns for holder in self.holders.values()}) == 1
        if in_own_units and one_design and INTERCEPT_TERM in factor.terms:
            group_checks.check_residuals(self.executor, self.holders, grouping)

    def _sampled(self, grouping: Grouping, factor: GroupFactor, count: int) -> SampledLevels:
        if count * len(factor.terms) > MAX_PARAMETERS:
            raise FormulaError(
                f"the {count * len(factor.terms):,} effects of {quoted(grouping.name)} must be "
                f"sampled as parameters, of which the limit is {MAX_PARAMETERS}; use fewer groups"
            )
        labels: dict[int, str] = {}
        sums: dict[int, Vector] = {}
        for part in self.executor.ask(self.holders, EncodedShard, _level_sums, grouping):
            for key, label, own in part:
                labels[key], sums[key] = label, sums.get(key, 0) + own
        keys = sorted(labels, key=lambda key: natural_order(labels[key]))
        table = np.array([sums[key] for key in keys])
        information = table[:, 1:] * _ROW_INFORMATION / self.unit**2
        self.notes.append(
            f"The effects of {quoted(grouping.name)} were sampled with the parameters."
        )
        return SampledLevels(
            keys, SampledFactor(factor, [labels[key] for key in keys], table[:, 0], information)
        )


def _factors(model: RegressionModel, design: Design) -> dict[Grouping, GroupFactor]:
    factors = {}
    for grouping, designs in design.slopes.items():
        terms = [term for term in model.group_terms if term.grouping == grouping]
        blocks: list[tuple[str, ...]] = []
        for term, one in zip(terms, designs, strict=True):
            names = tuple(INTERCEPT_TERM if name == INTERCEPT else name for name in one.names)
            blocks += [names] if term.correlated else [(name,) for name in names]
        # A family with several linear predictors has independent effects in each.
        each = zip(*(design.family.names_by_predictor(block) for block in blocks), strict=True)
        factors[grouping] = factor = GroupFactor(grouping.name, tuple(chain.from_iterable(each)))
        if twice := [name for name, uses in Counter(factor.terms).items() if uses > 1]:
            raise FormulaError(
                f"{quoted(grouping.name)} has the term {quoted(twice[0])} twice; keep one, and for "
                f"a slope without an intercept write `(0 + x | {grouping.name})`"
            )
    if len({frozenset(grouping.factors) for grouping in factors}) < len(factors):
        raise FormulaError("two group terms spell the same grouping in two ways; use one spelling")
    return factors


def _slopes(shard: EncodedShard, grouping: Grouping) -> Matrix:
    """A column for each of the factor's terms."""
    predictors = shard.model.family.predictor_count
    return np.tile(shard.rows.slopes[grouping], predictors)


def _census(shard: EncodedShard, grouping: Grouping, terms: tuple[str, ...]) -> _Census:
    labels, weight = shard.rows.memberships[grouping].labels, shard.rows.observations.weight
    slopes = Moments.of(terms, _slopes(shard, grouping), np.zeros(len(weight)), weight, 0.0, 0.0)
    return _Census(group_checks.LabelCensus.of(labels), slopes)


def _level_sums(shard: EncodedShard, grouping: Grouping) -> list[tuple[int, str, Vector]]:
    """Each level's key and label; then its weight, and its weighted sum of each slope's square."""
    members, weight = shard.rows.memberships[grouping], shard.rows.observations.weight
    keys = list(members.labels)
    table = np.column_stack([np.ones(len(weight)), _slopes(shard, grouping) ** 2])
    sums = np.zeros((len(keys), table.shape[1]))
    np.add.at(sums, members.codes(keys), table * weight[:, None])
    return [(key, members.labels[key], own) for key, own in zip(keys, sums, strict=True)]
