"""From the owners' censuses to one design for each entry: its levels, centres and knots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.specification import ColumnValues
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.io.tables.categories import StoredOrder
from mcfusion_workers.kinds.regression.coordinator.constants import (
    PooledColumn,
    agree_constants,
    describe_constants,
)
from mcfusion_workers.kinds.regression.coordinator.effect_values import values_of
from mcfusion_workers.kinds.regression.coordinator.imputed import check_same_rows
from mcfusion_workers.kinds.regression.coordinator.outcome_levels import agree_outcome_levels
from mcfusion_workers.kinds.regression.coordinator.slips import find_slips, logicals
from mcfusion_workers.kinds.regression.coordinator.subsets import review_subset
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import (
    BASES,
    RESCALINGS,
    Expression,
    FormulaError,
)
from mcfusion_workers.kinds.regression.formula.levels import Levels, agree_levels
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.structure import plan_design
from mcfusion_workers.kinds.regression.messages import (
    Census,
    ModelText,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.shards.counts import review_counts


@dataclass
class DesignPlanner:
    executor: Executor
    texts: Mapping[int, ModelText]
    """By owner."""
    notes: list[str]
    warnings: list[str]
    at_sites: bool = False
    copy_of: Mapping[int, int] = field(default_factory=dict)
    censuses: dict[int, Census] = field(default_factory=dict)
    _levels: dict[Expression, Levels] = field(default_factory=dict)
    _constants: dict[Expression, Any] = field(default_factory=dict)

    def plan(self) -> dict[int, Design]:
        """By entry."""
        self.executor.together(self._take_census, self._agree_constants)
        described = (describe_constants(node, x) for node, x in self._constants.items())
        self.notes += filter(None, described)
        if self.at_sites and any(isinstance(x, dict) for x in self._constants.values()):
            self.notes.append("Any knots and ends that were not stated are from coarse histograms.")
        models = {text.index: text.model for text in self.texts.values()}
        outcome_positions = self._agree_outcome_levels(models)
        designs = {}
        for entry, model in models.items():
            with blaming(model):
                for node in model.factors.values():
                    if node not in self._levels:
                        self._agree_levels(node)
                design = plan_design(model, self._levels, self._constants)
            self._compare_with_r(model, design)
            designs[entry] = replace(design, positions={**design.positions, **outcome_positions})
        return designs

    def effect_values(self) -> dict[str, ColumnValues]:
        """Once the designs are planned."""
        models = [text.model for text in self.texts.values()]
        profiles = [census.profile for census in self.censuses.values()]
        return {
            name: values_of(name, models, profiles, self._levels, self._constants)
            for name in models[0].effect_columns
        }

    def _compare_with_r(self, model: RegressionModel, design: Design) -> None:
        logical = {key for census in self.censuses.values() for key in census.profile.logical}
        self.warnings += logicals.findings(model, design, self._levels, logical)
        uncorrelated = [x for term in model.group_terms if not term.correlated for x in term.terms]
        factors = {x for term in uncorrelated for x in term if model.factors[x] in self._levels}
        if factors:
            self.notes.append(
                f"Under `||`, each contrast of {listed(sorted(factors))} is independent, "
                "as in glmmTMB. lme4 would give every level an effect, and keep those correlated."
            )

    def _take_census(self) -> None:
        requests = {text.index: TakeCensus(text) for text in self.texts.values()}
        questions = [(owner, requests[text.index]) for owner, text in self.texts.items()]
        self.censuses = dict(zip(self.texts, self.executor.exchange(questions), strict=True))
        check_same_rows(self.texts, self.censuses, self.copy_of)
        first_copy = {k: x for k, x in self.censuses.items() if not self.copy_of.get(k)}
        self._count_rows(first_copy)
        profiles = [(self.texts[owner].model, x.profile) for owner, x in first_copy.items()]
        notes, warnings = find_slips(profiles)
        self.notes += notes
        self.warnings += warnings

    def _count_rows(self, censuses: Mapping[int, Census]) -> None:
        for index, text in {text.index: text for text in self.texts.values()}.items():
            of_entry = [x for owner, x in censuses.items() if self.texts[owner].index == index]
            notes, warnings = review_subset(text, of_entry)
            self.notes += notes
            self.warnings += warnings
        # A table that the subset leaves out whole is no fault.
        censuses = {k: x for k, x in censuses.items() if x.kept + x.dropped or not x.subset.outside}
        counts = list(censuses.values())
        self.warnings += review_counts([self.texts[x].index for x in censuses], counts)
        if weightless := sum(one.weightless for one in counts):
            self.notes.append(f"Left out {counted(weightless, 'row')} with a weight of zero.")

    def _agree_constants(self) -> None:
        """All transforms at once, but each only after those inside it."""
        pending: dict[Expression, list[int]] = {}
        for owner, text in self.texts.items():
            for node in text.model.nodes:
                if node.op in (*RESCALINGS, *BASES):
                    pending.setdefault(node, []).append(owner)
        while ready := [x for x in pending if pending.keys().isdisjoint(x.args[0].walk())]:
            calls = [partial(self._constants_of, node, pending.pop(node)) for node in ready]
            self._constants.update(zip(ready, self.executor.together(*calls), strict=True))

    def _constants_of(self, node: Expression, owners: list[int]) -> Any:
        request = SummariseColumn(node.args[0], list(self._constants.items()))
        copies = len({self.copy_of.get(owner) for owner in owners})
        with blaming(self.texts[owners[0]].model):
            return agree_constants(
                node, PooledColumn(self.executor, owners, request, self.at_sites, copies)
            )

    def _agree_outcome_levels(
        self, models: dict[int, RegressionModel]
    ) -> dict[Expression, dict[str, int]]:
        """The level of each label, by outcome. The families in `models` then have those levels."""
        levelled = {k: x for k, x in models.items() if isinstance(x.family, LevelledFamily)}
        if not levelled:
            return {}
        first, outcomes = next(iter(levelled.values())), {x.outcome for x in levelled.values()}
        assert isinstance(first.family, LevelledFamily)
        found = list(self._found(outcomes))
        labels = {label for _, seen, _ in found for label in seen or ()}
        orders = [order for _, _, order in found if order]
        with blaming(first):
            agreed = agree_outcome_levels(first.outcome, first.family, labels, orders)
        models |= {entry: replace(x, family=agreed.family) for entry, x in levelled.items()}
        self.notes.append(agreed.note)
        self.warnings += agreed.warnings
        return {model.outcome: agreed.positions for model in levelled.values()}

    def _agree_levels(self, node: Expression) -> None:
        found = list(self._found({node}))
        labels = {label for _, seen, _ in found for label in seen or ()}
        if not labels:
            return
        if numeric := [table for table, seen, _ in found if seen is None]:
            text = next(table for table, seen, _ in found if seen)
            raise FormulaError(
                f"{quoted(node.text)} holds numbers in {shown(numeric[0])} but text such as "
                f"{quoted(min(labels))} in {shown(text)}; correct one of them, or write it "
                "as `C(name)` if it holds categories"
            )
        if len(labels) > MAX_PARAMETERS:
            raise FormulaError(
                f"{quoted(node.text)} has more than {MAX_PARAMETERS} levels, which is the limit; "
                "group them or remove the term"
            )
        orders = [order for _, _, order in found if order]
        self._levels[node] = levels = agree_levels(node, labels, orders)
        self.notes.append(f"{quoted(node.text)} has the levels {listed(levels.names, 30)}.")
        self.warnings += levels.warnings

    def _found(
        self, nodes: set[Expression]
    ) -> Iterator[tuple[str, Sequence[str] | None, StoredOrder | None]]:
        """For each owner with rows that has one of these factors: its table, labels and order."""
        for owner, census in self.censuses.items():
            for position, node in enumerate(self.texts[owner].model.labelled):
                if census.kept and node in nodes:
                    yield census.table, census.labels[position], census.orders[position]


@contextmanager
def blaming(model: RegressionModel) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise InvalidInput(str(error), model.field) from None
