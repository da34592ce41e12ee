"""The coordinator's side of loading: from the owners' summaries to one model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.family import LevelledFamily
from mcfusion_core.glm.moments import Moments
from mcfusion_core.job.entries import CoefficientPrior, RegressionEntry
from mcfusion_core.limits import MAX_PARAMETERS
from mcfusion_core.model.subposterior import BaseSubPosterior, NormalPrior
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.text import counted, listed, quoted, shown
from mcfusion_workers.kinds.pooling import adopt
from mcfusion_workers.kinds.regression.coordinator.group_layout import GroupPlanner
from mcfusion_workers.kinds.regression.coordinator.outcome_levels import agree_outcome_levels
from mcfusion_workers.kinds.regression.coordinator.priors import check_identified, choose_priors
from mcfusion_workers.kinds.regression.coordinator.regrouping import Holder, regroup
from mcfusion_workers.kinds.regression.coordinator.reporting import state_models
from mcfusion_workers.kinds.regression.coordinator.slips import find_slips
from mcfusion_workers.kinds.regression.formula import transforms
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
from mcfusion_workers.kinds.regression.messages import GroupLayout
from mcfusion_workers.kinds.regression.owner import shard
from mcfusion_workers.kinds.regression.owner.encoded import EncodedShard
from mcfusion_workers.kinds.regression.owner.likelihood import become_likelihood

R = TypeVar("R")


@dataclass
class ModelCoordinator:
    executor: Executor
    models: Mapping[int, RegressionModel]
    """By owner."""
    entries: Mapping[int, RegressionEntry]
    """By owner."""
    censuses: dict[int, shard.Census] = field(default_factory=dict)
    levels: dict[Expression, Levels] = field(default_factory=dict)
    outcome_positions: dict[Expression, dict[str, int]] = field(default_factory=dict)
    constants: dict[Expression, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def reach(self, other_information: bool) -> None:
        """Afterwards every owner holds its likelihood, and states the same priors."""
        owners = list(self.models)
        prior = self.entries[owners[0]].prior
        designs = self.agree_designs()
        self.executor.run(
            [
                Task(owner, shard.become_encoded, owner, designs[model.entry])
                for owner, model in self.models.items()
            ]
        )
        self._gather_strata(designs)
        moments = self.executor.ask(owners, EncodedShard, EncodedShard.moments)
        families = [design.family for design in designs.values()]
        with _blaming(self.models[owners[0]]):
            if not any(part.count for part in moments):
                raise FormulaError("no row has any trials; check the counts")
            pooled = Moments.pooled(moments)
            if all(model.times for model in self.models.values()):
                self._count_events(pooled)
            self.warnings += check_identified(prior, families, pooled, other_information)
            priors, notes = choose_priors(prior, list(designs.values()), pooled)
            layout = self._lay_out_groups(designs, families[0].link.unit(pooled), priors, notes)
        self.executor.run([Task(owner, become_likelihood, owner, layout) for owner in owners])
        state_models(self.executor, self.models, self.entries, designs, layout)
        if len({design.names for design in designs.values()}) > 1:
            self.notes.append("The entries' formulas differ; coefficients are shared by name.")
        self.executor.ask(
            owners, BaseSubPosterior, adopt, priors, [*self.notes, *notes], self.warnings
        )

    def agree_designs(self) -> dict[int, Design]:
        """By entry. Afterwards every owner's `Shard` has its rows."""
        owners = list(self.models)
        tasks = [Task(owner, shard.take_census, owner) for owner in owners]
        self.censuses = dict(zip(owners, self.executor.run(tasks), strict=True))
        self._count_rows()
        notes, warnings = find_slips([(self.models[o], self.censuses[o].profile) for o in owners])
        self.notes += notes
        self.warnings += warnings
        self._agree_outcome_levels()
        models = {model.entry: model for model in self.models.values()}
        return {entry: self._design(model) for entry, model in models.items()}

    def _lay_out_groups(
        self,
        designs: Mapping[int, Design],
        unit: float,
        priors: list[NormalPrior],
        notes: list[str],
    ) -> GroupLayout | None:
        """Gives each integrated group one owner, and adds to `priors` and `notes`."""
        entry = next(iter(self.entries.values()))
        scale = entry.prior.group_scale if isinstance(entry.prior, CoefficientPrior) else None
        if not any(model.group_terms for model in self.models.values()):
            if scale is not None:
                self.warnings.append(
                    "`group_scale` was not used, since the formula has no group term."
                )
            return None
        planner = GroupPlanner(self.executor, self._holders(designs), unit)
        layout = planner.plan(list(designs.values()), scale, entry.group_effects)
        priors += planner.priors
        notes += planner.notes
        self.warnings += planner.warnings
        return layout

    def _holders(self, designs: Mapping[int, Design]) -> dict[int, Holder]:
        return {
            owner: Holder(
                self.censuses[owner].table,
                model,
                self.entries[owner].resources,
                designs[model.entry].names,
            )
            for owner, model in self.models.items()
        }

    def _gather_strata(self, designs: Mapping[int, Design]) -> None:
        holders = {owner: x for owner, x in self._holders(designs).items() if x.model.strata}
        strata = {x.model.strata for x in holders.values() if x.model.strata}
        if len(strata) > 1:
            field = self.models[max(holders)].field
            raise InvalidInput("the entries' `strata` differ; give every entry the same", field)
        cure = "add `strata(site)` to the formula, with `site_column: site`"
        if strata and (moved := regroup(self.executor, holders, grouping := strata.pop(), cure)):
            what = f"{moved:,} of the strata" if grouping.factors else "the one stratum"
            self.notes.append(f"Rows were moved between shards, to give {what} a single owner.")

    def _count_events(self, pooled: Moments) -> None:
        if not pooled.events:
            raise FormulaError("no row has an event; check the last argument of `Surv`")
        self.notes.append(f"Of {pooled.count:,.0f} rows, {pooled.events:,.0f} end in an event.")

    def _agree_outcome_levels(self) -> None:
        """The models' families then have them."""
        models = {o: x for o, x in self.models.items() if isinstance(x.family, LevelledFamily)}
        if not models:
            return
        first = next(iter(models.values()))
        assert isinstance(first.family, LevelledFamily)
        found = [(self.censuses[owner], model.outcome) for owner, model in models.items()]
        labels = {label for census, node in found for label in census.labels.get(node) or ()}
        orders = [x for census, node in found if (x := census.orders.get(node)) and x.ranked]
        with _blaming(first):
            agreed = agree_outcome_levels(first.outcome, first.family, labels, orders)
        self.outcome_positions = {model.outcome: agreed.positions for model in models.values()}
        settled = {owner: replace(x, family=agreed.family) for owner, x in models.items()}
        self.models = {**self.models, **settled}
        self.notes.append(agreed.note)
        self.warnings += agreed.warnings

    def _count_rows(self) -> None:
        kept: Counter[str] = Counter()
        missing: Counter[str] = Counter()
        for census in self.censuses.values():
            kept[census.table] += census.kept
            missing.update(census.missing)
        dropped = sum(census.dropped for census in self.censuses.values())
        weightless = sum(census.weightless for census in self.censuses.values())
        where = ", ".join(f"{count:,} in {quoted(name)}" for name, count in missing.most_common(12))
        useful = {self.models[o].entry for o, census in self.censuses.items() if census.kept}
        for owner, census in self.censuses.items():
            if (entry := self.models[owner].entry) not in useful:
                cause = f"every row has a missing value ({where})" if where else "it has no rows"
                cause = "it has no row with a weight above zero" if weightless else cause
                raise InvalidInput(
                    f"{shown(census.table)} is of no use: {cause}; fill it in or leave it out",
                    f"sub_posteriors[{entry}].data",
                )
        if dropped:
            self.warnings.append(
                f"Dropped {counted(dropped, 'row')} of {kept.total() + dropped:,} for missing "
                f"values ({where})."
            )
        if weightless:
            self.notes.append(f"Left out {counted(weightless, 'row')} with a weight of zero.")
        if empty := [table for table, count in kept.items() if not count]:
            self.warnings.append(f"No usable row was found in {listed(empty)}.")

    def _design(self, model: RegressionModel) -> Design:
        with _blaming(model):
            for node in model.nodes:
                if node.op in (*RESCALINGS, *BASES) and node not in self.constants:
                    self._agree_constants(node)
            for node in model.factors.values():
                if node not in self.levels:
                    self._agree_levels(node)
            design = plan_design(model, self.levels, self.constants)
        return replace(design, positions={**design.positions, **self.outcome_positions})

    def _agree_constants(self, node: Expression) -> None:
        owners = [
            o for o, model in self.models.items() if self.censuses[o].kept and node in model.nodes
        ]
        self.constants[node] = transforms.agree(
            node, partial(self._summaries, owners, node.args[0])
        )
        if note := transforms.describe(node, self.constants[node]):
            self.notes.append(note)

    def _summaries(
        self, owners: list[int], node: Expression, summary: Callable[..., R], *args: Any
    ) -> list[R]:
        return self.executor.ask(
            owners, shard.Shard, shard.summarise, node, self.constants, summary, *args
        )

    def _agree_levels(self, node: Expression) -> None:
        censuses = [census for census in self.censuses.values() if node in census.labels]
        numeric = [census for census in censuses if census.labels[node] is None]
        labels = {label for census in censuses for label in census.labels[node] or ()}
        if not labels:
            return
        if numeric:
            text = next(census for census in censuses if census.labels[node])
            raise FormulaError(
                f"{quoted(node.text)} holds numbers in {shown(numeric[0].table)} but text such as "
                f"{quoted(min(labels))} in {shown(text.table)}; correct one of them, or write it "
                "as `C(name)` if it holds categories"
            )
        if len(labels) > MAX_PARAMETERS:
            raise FormulaError(
                f"{quoted(node.text)} has more than {MAX_PARAMETERS} levels, which is the limit; "
                "group them or remove the term"
            )
        orders = [census.orders[node] for census in censuses if node in census.orders]
        self.levels[node] = levels = agree_levels(node, labels, orders)
        self.notes.append(f"{quoted(node.text)} has the levels {listed(levels.names, 30)}.")
        self.warnings += levels.warnings


@contextmanager
def _blaming(model: RegressionModel) -> Iterator[None]:
    try:
        yield
    except FormulaError as error:
        raise InvalidInput(str(error), model.field) from None
