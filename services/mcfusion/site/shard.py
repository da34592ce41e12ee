"""A site's rows while its model is loaded. Each step is an ordinary shard's, under the policy."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mcfusion.site.census import for_release
from mcfusion.site.design import check_design
from mcfusion.site.policy import Policy
from mcfusion.site.rules import (
    Leverage,
    Refused,
    check_rows,
    check_share,
    check_spread,
    check_unexplained,
    is_small,
    squares,
)
from mcfusion.site.terms import degree_of
from mcfusion_core.glm.design_matrix import dense
from mcfusion_core.glm.disclosure import Disclosure
from mcfusion_core.glm.links import LogLink
from mcfusion_core.glm.outcomes import Censored, Levels, Numbers, Successes, Survival
from mcfusion_core.glm.rowwise import RowFamily
from mcfusion_core.groups.rows import HasGroups
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, has
from mcfusion_core.numerics.arrays import Matrix, Vector
from mcfusion_core.text import quoted
from mcfusion_workers.kinds.regression.coordinator.group_layout import group_factors
from mcfusion_workers.kinds.regression.formula.design import monic_polynomials
from mcfusion_workers.kinds.regression.formula.expressions import BASES, RESCALINGS, Expression
from mcfusion_workers.kinds.regression.formula.grouping import Grouping
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    Census,
    ColumnSummary,
    CountBins,
    Encoded,
    EncodeRows,
    GroupCensus,
    GroupSums,
    Histogram,
    ModelText,
    SumGroups,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.regression.owner import summaries
from mcfusion_workers.kinds.regression.owner.encoded import EncodedRows, encode
from mcfusion_workers.kinds.regression.owner.outcome import read_weights
from mcfusion_workers.kinds.regression.owner.shard import Shard

_DIGITS = 4
_LOGARITHMS = ("log", "log2", "log10", "log1p")


@dataclass(eq=False, kw_only=True)
class SiteShard(Shard):
    policy: Policy
    salt: bytes
    """Secret, and the same throughout a study."""
    for_operator: list[str] = field(default_factory=list)
    """Warnings and notes that may quote a cell, and so never leave."""

    unmerged: EncodedRows = field(init=False)
    """The rules count rows as the table has them, since an analyst chooses the weights."""
    leverage: Leverage = field(init=False)
    integrated: Grouping | None = field(init=False, default=None)
    _text: ModelText = field(init=False)
    _labels: Sequence[Sequence[str] | None] = field(init=False)
    _constants: dict[Expression, Any] = field(init=False, default_factory=dict)

    def take_census(self, request: TakeCensus) -> Census:
        self.min_cell, self._text = self.policy.min_cell, request.text
        self.disclosure = Disclosure(self.policy.min_cell, self.policy.max_leverage, _DIGITS)
        census = super().take_census(request)
        self._labels = census.labels
        self.for_operator += census.profile.warnings
        if is_small(census.subset.outside, self.policy) or (
            request.text.subset and is_small(census.kept, self.policy)
        ):
            raise Refused("min_cell", f"the subset singles out fewer than {self.min_cell} rows")
        check_rows(census.kept, len(self.model.terms), self.policy)
        if is_small(census.weightless, self.policy):
            raise Refused("min_cell", f"the weights single out fewer than {self.min_cell} rows")
        self._check_terms(self.model.nodes)
        return for_release(census, self.model, self._rows, self.policy)

    def summarise(self, request: SummariseColumn) -> ColumnSummary:
        node = self._transform_of(request, [*RESCALINGS, "poly"])
        centres, norms = request.recurrence or ((), ())
        extras = any(request.ends) or request.thresholds or request.cells
        if extras or len(centres) > degree_of(node):
            raise Refused("study", f"{quoted(node.text)} needs no such summary")
        values, weights = self._rows.numbers(request.column), read_weights(self.model, self._rows)
        powers = weights * monic_polynomials(values, centres, norms)[-1] ** 2
        for terms in (powers, squares(values)):
            check_share(f"the sums for {quoted(node.text)}", terms, self.policy)
        return super().summarise(request)

    def count_bins(self, request: CountBins) -> Histogram:
        node = self._transform_of(request, BASES.keys() - {"poly"})
        terms = squares(self._rows.numbers(request.column))
        check_share(f"the spread of {quoted(node.text)}", terms, self.policy)
        return super().count_bins(request)

    def encode(self, request: EncodeRows) -> Encoded:
        check_design(self._text, self._labels, request.model)
        self._fix_constants(request.model.constants)
        self._check_terms(self.model.nodes)
        self._check_ends_of_splines()
        model = replace(self.model, family=request.design.family)
        self.unmerged = encode(model, request.design, self._rows, merge_rows=False)[0]
        moments = super().encode(request).moments
        self._check_design()
        return Encoded(moments, [*map(self._group_census, self.model.groupings)], matches=[])

    def sum_groups(self, request: SumGroups) -> GroupSums:
        if not request.sampled or request.grouping not in self.design.slopes:
            raise Refused("study", "the model needs no such sums over groups")
        self._check_sampled(request.grouping)
        return super().sum_groups(request)

    def build(self, request: BuildLikelihood) -> Description:
        layout, factors = request.layout, group_factors(self.model, self.design)
        given = [(one.grouping, one.effects.factor) for one in layout.sampled]
        given += [layout.integrated] if layout.integrated else []
        effects = sum(len(one.keys) * len(one.effects.factor.terms) for one in layout.sampled)
        same = Counter(given) == Counter(factors.items()) and [*layout.factors] == [
            *factors.values()
        ]
        if not same or effects > MAX_PARAMETERS:
            raise Refused("study", "the group terms are not those of the approved formula")
        for grouping, keys, _ in layout.sampled:
            self._check_sampled(grouping)
            if not self.group_sizes(grouping).keys() <= set(keys):
                raise Refused("study", f"the groups of {quoted(grouping.name)} are not its own")
        self.integrated = layout.integrated[0] if layout.integrated else None
        description = super().build(request)
        self.for_operator += description.notes
        likelihood = cast(BaseSubPosterior, self.likelihood)
        labels = likelihood.effect_labels() if has(likelihood, HasGroups) else []
        return replace(
            description,
            # Σ log y! to all its digits could be factorised into the counts.
            log_constant=round(description.log_constant or 0.0, 3),
            effects=sum(self.may_show(one.factor.name, one.level) for one in labels),
            digest="",
            notes=(),
        )

    def group_sizes(self, grouping: Grouping) -> dict[int, int]:
        """The rows of each group, by its key."""
        keys, counts = np.unique(self.unmerged.memberships[grouping].keys, return_counts=True)
        return dict(zip(keys.tolist(), counts.tolist(), strict=True))

    def may_show(self, factor: str, level: str) -> bool:
        """Whether that group's effect may leave."""
        return not self.integrated or factor != self.integrated.name or level in self._large_groups

    @cached_property
    def _large_groups(self) -> set[str]:
        assert self.integrated
        labels, least = self.unmerged.memberships[self.integrated].labels, self._least_for_effect
        return {
            labels[key] for key, rows in self.group_sizes(self.integrated).items() if rows >= least
        }

    @property
    def _least_for_effect(self) -> int:
        return max(self.policy.min_rows, self.policy.min_cell)

    def dominated_groups(self, points: Matrix) -> set[tuple[str, str]]:
        """The factor and label of each group in which one row has too much of the curvature at the
        outermost of these points. Its effect there would show that row, as an extreme."""
        if not (grouping := self.integrated):
            return set()
        members, found = self.unmerged.memberships[grouping], set[int]()
        codes = np.unique(members.keys, return_inverse=True)[1]
        for point in points[np.union1d(points.argmin(0), points.argmax(0))]:
            for terms in self.curvatures(point):
                totals = np.bincount(codes, terms)[codes]
                shared = (terms <= self.policy.max_leverage * totals) & (totals < np.inf)
                found.update(np.unique(members.keys[~shared | (totals == 0)]).tolist())
        return {(grouping.name, members.labels[key]) for key in found}

    @np.errstate(all="ignore")
    def curvatures(self, point: Vector) -> Matrix:
        """Of each row, given the coefficients and extras first. Group effects count as zero."""
        family, rows = self.model.family, self.unmerged.with_strata(self.model.strata)
        if isinstance(rows.outcome, Survival) and not rows.outcome.event.any():
            return rows.weight[None]  # A partial likelihood is then constant, and shows no row.
        ungrouped = len(family.coefficient_names(self.design.names)) + len(family.parameters)
        return family.row_curvatures(rows, point[:ungrouped])

    @property
    def total_weight(self) -> float:
        return float(self.unmerged.observations.weight.sum())

    def check_fit(self, point: Vector) -> None:
        self.leverage.check("the curvature at its own estimate", self.curvatures(point))

    def row_terms(self, points: Matrix) -> Matrix | None:
        family, rows = self.model.family, self.unmerged.observations.dense()
        if self.model.groupings:
            return None
        coefficients, extras = np.split(points, [points.shape[1] - len(family.parameters)], axis=1)
        eta = family.predictors(rows.design, rows.offset, coefficients)
        if isinstance(family, RowFamily):
            terms = family.log_likelihood(rows.y, eta, extras) + family.normaliser(rows.y, extras)
            return rows.weight * terms
        whole = family.log_probability(rows.y, eta, extras)
        return None if whole is None else rows.weight * whole

    def _check_terms(self, nodes: Iterable[Expression]) -> None:
        """Every part of the formula, as far as its constants are known."""
        model, rows, policy = self.model, self._rows, self.policy
        # A few rows often hold nearly all of a column such as a viral load, but not of its log.
        logged = {node.args[0] for node in model.nodes if node.op in _LOGARITHMS}
        for node in nodes:
            has_classes = node in (*model.labelled, model.outcome, model.censoring)
            transforms = {x for x in node.walk() if x.op in RESCALINGS}
            if not (node.columns() and transforms <= self._constants.keys()):
                continue
            has_numbers = rows.codes(node) or not rows.is_text(node)
            is_numeric = has_numbers and node.op not in ("label", "C", *BASES)
            if has_classes and (node.op == "C" or rows.is_text(node)):
                if any(is_small(x, policy) for x in np.bincount(rows.categories(node).codes)):
                    what = f"a level of {quoted(node.text)}"
                    raise Refused("min_cell", f"{what} has fewer than {policy.min_cell} rows")
            elif is_numeric and node not in logged:
                filled = rows.has_value(node)
                check_spread(f"an open end in {quoted(node.text)}", filled.astype(float), policy)
                if filled.any():
                    check_spread(quoted(node.text), rows.where(filled).numbers(node), policy)

    def _check_ends_of_splines(self) -> None:
        for node in (x for x in self.model.nodes if x.op == "bs"):
            values, ends = self._rows.numbers(node.args[0]), self._constants[node]
            if values.min() < ends["lower_bound"] or values.max() > ends["upper_bound"]:
                reason = f"it has values outside the bounds of {quoted(node.text)}; widen them"
                raise Refused("table", reason)

    def _check_design(self) -> None:
        rows, design, family, policy = (
            self.unmerged.observations,
            self.design,
            self.model.family,
            self.policy,
        )
        slopes = [name for each in design.slopes.values() for one in each for name in one.names]
        columns = np.hstack([dense(rows.design), *self.unmerged.slopes.values()])
        spreads = sum(len(x.parameters) for x in group_factors(self.model, design).values())
        coefficients = len(family.coefficient_names(design.names))
        check_rows(len(rows), coefficients + len(family.parameters) + spreads, policy)
        for name, values in zip([*design.names, *slopes], columns.T, strict=True):
            check_spread(quoted(name), values, policy)
        check_spread("the offset", rows.offset, policy)
        self.leverage = Leverage(columns, policy)
        self.leverage.check("the design's sum of squares in some direction", rows.weight[None])
        link, y = family.link, rows.y.values
        response = (link.of_outcome(y) if link.of_outcome else 0.0) - rows.offset
        check_share("the outcome's or the offset's spread", rows.weight * squares(response), policy)
        if response.any():
            what = "what the terms leave unexplained in the outcome or the offset"
            Leverage(np.column_stack([columns, response]), policy).check(what, rows.weight[None])
        outcome = _columns_of(rows.y)
        for values in outcome.T:
            check_spread("the outcome", values, policy)
        check_unexplained(outcome, columns, policy)
        if isinstance(link, LogLink):
            check_share("the outcome's total", rows.totals, policy)
            check_share(
                "the exposure", rows.weight * np.exp(rows.offset - rows.offset.max()), policy
            )

    def _group_census(self, grouping: Grouping) -> GroupCensus:
        """A small group's key is one that no other site has, and that no label can be tried on."""
        rows, sizes = self._encoded, self.group_sizes(grouping)
        members = rows.memberships[grouping]
        shown = {key: label for key, label in members.labels.items() if sizes[key] >= self.min_cell}
        common = replace(rows, memberships={grouping: replace(members, labels=shown)})
        census = summaries.of_grouping(self.model, common, grouping)
        hidden = np.array([self._hidden(key) for key in sizes if key not in shown], np.int64)
        # Sorted, since the order of a table's rows is its own.
        keys, loose = (np.sort(np.append(x, hidden)) for x in (census.keys, census.loose_keys))
        return census._replace(
            keys=keys, loose_keys=loose, numbered=census.numbered and bool(shown)
        )

    def _hidden(self, key: int) -> int:
        hashed = hashlib.blake2b(str(key).encode(), digest_size=8, key=self.salt)
        return int.from_bytes(hashed.digest(), signed=True)

    def _check_sampled(self, grouping: Grouping) -> None:
        if min(self.group_sizes(grouping).values()) < self._least_for_effect:
            raise Refused(
                "min_rows",
                f"the analyst would draw the effect of each group of {quoted(grouping.name)}, and "
                f"one has fewer than {self._least_for_effect} rows",
            )

    def _transform_of(self, request: SummariseColumn | CountBins, ops: Iterable[str]) -> Expression:
        """The term of the highest degree that this summary is for."""
        nodes = [x for x in self.model.nodes if x.op in set(ops) and x.args[0] == request.column]
        if not nodes:
            raise Refused("study", "the approved formula needs no summary of that column")
        self._fix_constants(request.constants)
        self._check_terms(request.column.walk())
        return max(nodes, key=degree_of)

    def _fix_constants(self, constants: Iterable[tuple[Expression, Any]]) -> None:
        """Each is chosen once, since a centre that moved could be used to search the rows."""
        for node, given in constants:
            if self._constants.setdefault(node, given) != given:
                raise Refused("study", f"the constants of {quoted(node.text)} have changed")
        self._rows.constants = self._constants


def _columns_of(outcome: Numbers) -> Matrix:
    """What a gradient sums the terms against: the outcome's classes, or else its values."""
    match outcome:
        case Levels():
            columns = [outcome.values == level for level in np.unique(outcome.values)]
        case Survival():
            columns = [outcome.event]
        case Censored():
            columns = [outcome.lower == outcome.upper, *np.isinf([outcome.lower, outcome.upper])]
        case Successes():
            columns = [outcome.values / np.maximum(outcome.trials, 1)]
        case _:
            columns = [outcome.values]
    return np.column_stack(columns).astype(float)
