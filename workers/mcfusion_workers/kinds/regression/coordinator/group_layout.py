"""The coordinator's decisions on group terms: which factor is integrated out, and the priors."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, combinations

import numpy as np
from scipy.linalg import block_diag

from mcfusion_core.checks import Check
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
from mcfusion_core.numerics.covariance import CovarianceMap
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import counted, natural_order, quoted, shown
from mcfusion_workers.kinds.regression.coordinator import group_checks
from mcfusion_workers.kinds.regression.coordinator.centring import centre_columns, monomials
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
# Beyond so many sds, the correlations at a predictor's zero differ from ±1 by little but rounding.
_FARTHEST_ZERO = 1e6
# In sds from the mean: a zero at which holding the groups together can hide their slopes' spread,
# and one so near that it makes no difference at which of the two a prior holds.
_FAR_ZERO, _NEAR_ZERO = 3.0, 0.1


@dataclass
class GroupPlanner:
    executor: Executor
    holders: Mapping[int, Holder]
    unit: float
    """A large but plausible change in the linear predictor."""
    scale: float | None
    """The user's `group_scale`."""
    specification: Specification
    _centred: dict[Grouping, tuple[CovarianceMap, Vector]] = field(default_factory=dict)
    """For a factor whose priors hold at its slopes' means: the map there, and their spreads."""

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
        # These sums are about one row of each group, which a site with one group would reveal.
        at_sites = any(holder.is_site for holder in holders)
        if in_own_units and one_design and INTERCEPT_TERM in factor.terms and not at_sites:
            first_copy = (owner for owner, holder in self.holders.items() if not holder.copy)
            replies = self.executor.ask(first_copy, SumGroups(grouping, sampled=False))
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
        pooled = pooled.per_copy(specification.copy_count)
        specification.warnings += group_checks.check_labels(grouping, parts)
        specification.warnings += group_checks.check_sizes(factor, len(keys), pooled.count, model)
        spreads = self._centre(grouping, factor, pooled)
        for term, sd, spread in zip(factor.terms, factor.sds, spreads.tolist(), strict=True):
            if not spread:
                raise FormulaError(f"the slope {quoted(term)} is zero in every row; remove it")
            width = scale or _WIDTH * self.unit / spread
            priors.append(NormalPrior(sd, 0.0, width, default=scale is None))
            if scale:
                specification.notes.append(
                    f"The prior on {shown(sd)} is half-normal with scale {scale:.4g}."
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

    def _centre(self, grouping: Grouping, factor: GroupFactor, pooled: Moments) -> Vector:
        """Moves default priors to the slopes' means, and returns the spreads that scale them."""
        design = next(iter(self.holders.values())).design
        columns = [x for one in design.slopes[grouping] for x in monomials(one)]
        columns *= design.family.predictor_count
        blocks = []
        for terms in factor.blocks:
            positions = [*map(factor.terms.index, terms)]
            moments = pooled.of_columns(positions)
            blocks.append(
                one := centre_columns([columns[j] for j in positions], moments, _FAR_ZERO)
            )
            for j, distance in one.far.items():
                if self.scale or np.count_nonzero(one.weights[:, j]) == 1:
                    self._warn_of_zero(grouping, f"{quoted(terms[j])} {distance}")
        spreads = np.concatenate([_spreads(one.moments) for one in blocks])
        weights = block_diag(*(one.weights for one in blocks))
        if self.scale or np.count_nonzero(weights) == len(weights):
            return spreads
        moves = np.abs(weights - np.eye(len(weights))) * spreads[:, None]
        if (moves > _FARTHEST_ZERO * spreads).any():
            raise FormulaError(
                f"the slopes within {quoted(grouping.name)} are too far from their zeros to "
                "compute with; write each predictor as `center(x)`"
            )
        pairs = (
            x for terms in factor.blocks for x in combinations(map(factor.terms.index, terms), 2)
        )
        centring = CovarianceMap(
            factor.parameters, tuple(pairs), tuple(map(tuple, weights.tolist()))
        )
        self._centred[grouping] = centring, spreads
        self.specification.centrings[centring] = bool((moves > _NEAR_ZERO * spreads).any())
        return spreads

    def _warn_of_zero(self, grouping: Grouping, cause: str) -> None:
        what = "`group_scale` holds" if self.scale else "this group term holds"
        self.specification.warnings.append(
            Check.FAR_ZERO.finding(
                f"{cause}, and {what} the groups of {quoted(grouping.name)} together there, "
                "which can hide the spread of their slopes; centre it with `center`."
            )
        )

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
        table = np.array([sums[key] for key in keys]) / self.specification.copy_count
        centring, spreads = self._centred.get(grouping, (None, None))
        if centring and spreads is not None:
            moved = np.count_nonzero(centring.matrix, axis=0) > 1
            table[:, 1:][:, moved] = np.outer(table[:, 0], spreads[moved] ** 2)
        information = table[:, 1:] * _ROW_INFORMATION / self.unit**2
        self.specification.notes.append(
            f"The effects of {quoted(grouping.name)} were sampled with the parameters."
        )
        levels = [labels[key] for key in keys]
        effects = SampledFactor(factor, levels, table[:, 0], information, centring)
        return SampledLevels(grouping, keys, effects)


def _spreads(moments: Moments) -> Vector:
    return np.where(moments.sd > 0, moments.sd, np.abs(moments.mean))[:-1]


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
