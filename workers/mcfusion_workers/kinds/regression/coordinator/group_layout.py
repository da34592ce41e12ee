"""The coordinator's decisions on group terms: which factor is integrated out, and the priors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from mcfusion_core.glm.moments import Moments
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.factors import INTERCEPT_TERM, GroupFactor
from mcfusion_core.groups.integrated import affordable_orders
from mcfusion_core.groups.likelihood import integrates
from mcfusion_core.groups.sampled_effects import SampledFactor
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.specification import Specification
from mcfusion_core.model.subposterior import NormalPrior
from mcfusion_core.numerics.arrays import Vector
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import counted, natural_order, quoted, shown
from mcfusion_workers.kinds.regression.coordinator import group_checks
from mcfusion_workers.kinds.regression.coordinator.regrouping import Holder, plan_moves
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import FormulaError
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.formula.model import INTERCEPT, RegressionModel
from mcfusion_workers.kinds.regression.messages import GroupLayout, SampledLevels, SumGroups

# Of a group sd's default half-normal prior: as wide as that of a coefficient.
_WIDTH = 2.5
# A row's typical information on η, in the link's units. It only scales the latents.
_ROW_INFORMATION = 0.25


@dataclass
class GroupPlanner:
    executor: Executor
    holders: Mapping[int, Holder]
    unit: float
    """A large but plausible change in the linear predictor."""
    scale: float | None
    """The user's `group_scale`."""
    specification: Specification

    def plan(self) -> GroupLayout:
        """Gives each integrated group one owner, and adds the priors to the specification."""
        holders = list(self.holders.values())
        entries = {holder.model.entry: holder for holder in holders}.values()
        factors, *others = (group_factors(one.model, one.design) for one in entries)
        if any(list(other.items()) != list(factors.items()) for other in others):
            raise FormulaError("the entries' group terms differ; give every entry the same ones")
        counts = {x: self._survey(x, factor, holders[0].model) for x, factor in factors.items()}
        self.specification.warnings += group_checks.check_duplicates(holders, factors, counts)
        integrated = None
        if all(integrates(one.model.family) for one in entries):
            integrated = max(counts, key=counts.__getitem__)
        calls = [
            partial(self._sampled, x, factors[x], counts[x]) for x in factors if x != integrated
        ]
        # Owners sum over their levels first, and move rows after that.
        sampled, _ = self.executor.together(
            lambda: self.executor.together(*calls),
            lambda: self._gather(integrated, factors[integrated]) if integrated else None,
        )
        pair = (integrated, factors[integrated]) if integrated else None
        return GroupLayout(list(factors.values()), pair, sampled)

    def check_residuals(self, layout: GroupLayout) -> None:
        if layout.integrated is None:
            return
        (grouping, factor), holders = layout.integrated, self.holders.values()
        families = [holder.model.family for holder in holders]
        in_own_units = all(family.link.of_outcome and family.scales for family in families)
        one_design = len({holder.design.names for holder in holders}) == 1
        if in_own_units and one_design and INTERCEPT_TERM in factor.terms:
            replies = self.executor.ask(self.holders, SumGroups(grouping, sampled=False))
            group_checks.check_residuals(grouping, [x.within for x in replies if x.within])

    def _survey(self, grouping: Grouping, factor: GroupFactor, model: RegressionModel) -> int:
        """Sets the factor's priors, and returns its number of groups."""
        specification, scale, priors = self.specification, self.scale, []
        parts = [holder.census_of(grouping) for holder in self.holders.values()]
        keys = np.unique(np.concatenate([x.keys for x in parts]))
        name = quoted(grouping.name)
        if len(keys) < 2:
            raise FormulaError(
                f"{name} is the same in every row, so there is no spread between its groups; "
                "remove the term, or give each site's file a `name` and use `site_column`"
            )
        pooled = Moments.pooled([x.slopes for x in parts if x.slopes])
        specification.warnings += group_checks.check_labels(grouping, parts)
        specification.warnings += group_checks.check_sizes(factor, len(keys), pooled.count, model)
        spreads = np.where(pooled.sd > 0, pooled.sd, np.abs(pooled.mean))[:-1]
        for term, sd, spread in zip(factor.terms, factor.sds, spreads.tolist(), strict=True):
            if not spread:
                raise FormulaError(f"the slope {quoted(term)} is zero in every row; remove it")
            width = scale or _WIDTH * self.unit / spread
            priors.append(NormalPrior(sd, 0.0, width, default=scale is None))
            which = "prior" if scale else "default prior"
            specification.notes.append(
                f"The {which} on {shown(sd)} is half-normal with scale {width:.4g}."
            )
        for entry in {holder.model.entry for holder in self.holders.values()}:
            specification.priors[entry] = [*specification.priors[entry], *priors]
        if factor.correlations:
            specification.notes.append(f"The correlations within {name} have the prior LKJ(1).")
        if scale is None and len(keys) < 5:
            specification.warnings.append(
                f"With {counted(len(keys), 'group')} of {name}, their spread depends on its prior; "
                "set `prior.group_scale`."
            )
        specification.notes.append(f"{name} has {counted(len(keys), 'group')}.")
        return len(keys)

    def _gather(self, grouping: Grouping, factor: GroupFactor) -> None:
        models = [holder.model for holder in self.holders.values()]
        name, q = quoted(grouping.name), len(factor.terms)
        if any(isinstance(x.family, RowFamily) for x in models) and len(affordable_orders(q)) < 2:
            raise FormulaError(
                f"{q} effects for each group of {name} are too many to integrate; keep fewer"
            )
        cure = (
            f"if each site numbers its own groups, write `(1 | site:{grouping.name})` with "
            "`site_column: site`"
        )
        moves, moved = plan_moves(self.holders, grouping, cure)
        self.executor.exchange([*moves.items()])
        if moved:
            self.specification.regrouped = True
            self.specification.notes.append(
                f"{counted(moved, 'group')} of {name} had rows in several shards, and each "
                f"was moved to one owner. Equal labels count as one group: {cure}."
            )

    def _sampled(self, grouping: Grouping, factor: GroupFactor, count: int) -> SampledLevels:
        if count * len(factor.terms) > MAX_PARAMETERS:
            raise FormulaError(
                f"the {count * len(factor.terms):,} effects of {quoted(grouping.name)} must be "
                f"sampled as parameters, of which the limit is {MAX_PARAMETERS}; use fewer groups"
            )
        labels: dict[int, str] = {}
        sums: dict[int, Vector] = {}
        for reply in self.executor.ask(self.holders, SumGroups(grouping, sampled=True)):
            for key, label, row in reply.levels:
                labels[key], sums[key] = label, sums.get(key, 0) + row
        keys = sorted(labels, key=lambda key: natural_order(labels[key]))
        table = np.array([sums[key] for key in keys])
        information = table[:, 1:] * _ROW_INFORMATION / self.unit**2
        self.specification.notes.append(
            f"The effects of {quoted(grouping.name)} were sampled with the parameters."
        )
        return SampledLevels(
            grouping,
            keys,
            SampledFactor(factor, [labels[key] for key in keys], table[:, 0], information),
        )


def group_factors(model: RegressionModel, design: Design) -> dict[Grouping, GroupFactor]:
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
