"""The coordinator's side of loading: from the owners' replies to one model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.analyses.effects import models_times
from mcfusion_core.errors import InvalidInput
from mcfusion_core.glm.moments import Moments
from mcfusion_core.groups.factors import GroupFactor
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.job.entries import CoefficientPrior
from mcfusion_core.model.specification import Specification
from mcfusion_core.runtime.executor import Executor
from mcfusion_core.runtime.requests import Question
from mcfusion_workers.kinds.regression.coordinator.centring import pool_formulas
from mcfusion_workers.kinds.regression.coordinator.designs import DesignPlanner, blaming
from mcfusion_workers.kinds.regression.coordinator.group_checks import check_labels, check_numbering
from mcfusion_workers.kinds.regression.coordinator.group_layout import GroupPlanner
from mcfusion_workers.kinds.regression.coordinator.outcome_order import is_cut_by_outcome
from mcfusion_workers.kinds.regression.coordinator.priors import (
    check_identified,
    check_stated,
    choose_priors,
    describe_stated,
)
from mcfusion_workers.kinds.regression.coordinator.regrouping import Holder, plan_moves
from mcfusion_workers.kinds.regression.coordinator.reporting import state_model, stored_model
from mcfusion_workers.kinds.regression.coordinator.sites import foreseen, what_was_withheld
from mcfusion_workers.kinds.regression.formula.design import Design
from mcfusion_workers.kinds.regression.formula.expressions import FormulaError
from mcfusion_workers.kinds.regression.formula.model import INTERCEPT
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    Census,
    EncodeRows,
    GroupLayout,
    ModelText,
)


@dataclass
class ModelCoordinator:
    executor: Executor
    texts: Mapping[int, ModelText]
    """By owner."""
    specification: Specification
    exact: bool
    """Any sites are to give exact draws, and not values."""
    analyses: Analyses = field(default_factory=Analyses)
    _holders: dict[int, Holder] = field(default_factory=dict)

    def agree_model(self, other_information: bool) -> None:
        """Afterwards every owner holds its likelihood, and the specification has the rest."""
        notes, warnings = self.specification.notes, self.specification.warnings
        at_sites, copy_of = bool(self.specification.sites), self.specification.copy_of
        planner = DesignPlanner(self.executor, self.texts, notes, warnings, at_sites, copy_of)
        designs = planner.plan()
        self.specification.models_times = models_times(self._first.model.family)
        self.specification.effect_values = planner.effect_values()
        if len({design.names for design in designs.values()}) > 1:
            notes.append("The entries' formulas differ; coefficients are shared by name.")
        if not any(text.model.group_terms for text in self.texts.values()):
            self._offer_shards_for_comparison(planner.censuses)

        def encode_and_choose_priors() -> Moments:
            self._encode(designs, planner.censuses)
            return self._choose_priors(designs, self._gather_strata(), other_information)

        def build() -> None:
            if any(text.model.group_terms for text in self.texts.values()):
                self._build_with_groups(encode_and_choose_priors())
            elif any(text.model.strata for text in self.texts.values()):
                encode_and_choose_priors()
                self._build_without_groups()
            else:
                # No row will move, so owners can build their likelihoods in the same round.
                self.executor.together(encode_and_choose_priors, self._build_without_groups)

        with blaming(self._first.model):
            if self.specification.sites:
                self.executor.together(build, partial(self._ask_sites_ahead, designs))
            else:
                build()

    def _ask_sites_ahead(self, designs: Mapping[int, Design]) -> None:
        models = {owner: self.texts[owner].model for owner in self.specification.sites}
        leader, questions = next(iter(self.texts)), list[Question]()
        for owner, model in models.items():
            questions += foreseen(owner, model, designs[model.entry], owner == leader, self.exact)
            # In this round with or without a fit, so that a fit can follow in the same exchange.
            if self.analyses.describe:
                questions.append((owner, DescribeRows(self.analyses.describe.by)))
        self.executor.exchange(questions)
        with_effects = self._first.entry.group_effects != "none"
        self.specification.notes += what_was_withheld(models, with_effects)

    @property
    def _first(self) -> ModelText:
        """The entries agree on their `prior` and their `group_effects`."""
        return next(iter(self.texts.values()))

    @property
    def _group_scale(self) -> float | None:
        prior = self._first.entry.prior
        return prior.group_scale if isinstance(prior, CoefficientPrior) else None

    def _copy_of(self, owner: int) -> int:
        return self.specification.copy_of.get(owner, 0)

    def _offer_shards_for_comparison(self, censuses: Mapping[int, Census]) -> None:
        """Names the factor that a warning would suggest, if the shards turn out to differ."""
        first_copy = {k: x for k, x in censuses.items() if not self._copy_of(k)}
        if is_cut_by_outcome({k: self.texts[k] for k in first_copy}, first_copy):
            self.specification.notes.append(
                "The shards seem to be cut by the outcome, so they were not tested for differences."
            )
            return
        for owner, text in self.texts.items():
            site = text.entry.split_by or text.entry.site_column or "site"
            self.specification.site_factors[owner] = site

    def _encode(self, designs: Mapping[int, Design], censuses: Mapping[int, Census]) -> None:
        requests = {}
        for index, text in {text.index: text for text in self.texts.values()}.items():
            with blaming(text.model):
                requests[index] = EncodeRows(stored := stored_model(text, designs[index]))
            state_model(self.specification, text, designs[index], stored)
        questions = [(owner, requests[text.index]) for owner, text in self.texts.items()]
        for owner, encoded in zip(self.texts, self.executor.exchange(questions), strict=True):
            text, design = self.texts[owner], designs[self.texts[owner].index]
            model, table = replace(text.model, family=design.family), censuses[owner].table
            pin, is_site = text.entry.resources, owner in self.specification.sites
            self._holders[owner] = Holder(
                table, model, design, pin, encoded, is_site, self._copy_of(owner)
            )
        first_copy = [holder for holder in self._holders.values() if not holder.copy]
        self.specification.warnings += check_numbering(first_copy)

    def _gather_strata(self) -> list[Moments]:
        """Gives each stratum one owner, and returns every owner's moments after that."""
        moments = {owner: holder.encoded.moments for owner, holder in self._holders.items()}
        holders = {owner: holder for owner, holder in self._holders.items() if holder.model.strata}
        strata = {x.model.strata for x in holders.values() if x.model.strata}
        if len(strata) > 1:
            path = holders[max(holders)].model.field
            raise InvalidInput("the entries' `strata` differ; give every entry the same", path)
        for grouping in strata:
            parts = [holder.census_of(grouping) for holder in holders.values()]
            self.specification.warnings += check_labels(grouping, parts)
            cure = "add `strata(site)` to the formula, with `site_column: site`"
            moves, spanning = plan_moves(holders, grouping, cure)
            moments.update(zip(moves, self.executor.exchange([*moves.items()]), strict=True))
            if spanning:
                what = f"{spanning:,} of the strata" if grouping.factors else "the one stratum"
                self.specification.regrouped = True
                self.specification.notes.append(
                    f"Rows were moved between shards, to give {what} a single owner."
                )
        return list(moments.values())

    def _choose_priors(
        self, designs: Mapping[int, Design], moments: Sequence[Moments], other_information: bool
    ) -> Moments:
        """Returns the pooled moments that they are scaled to."""
        specification, choice = self.specification, self._first.entry.prior
        if not any(part.count for part in moments):
            raise FormulaError("no row has any trials; check the counts")
        pooled = Moments.pooled(moments).per_copy(specification.copy_count)
        if all(text.model.times for text in self.texts.values()):
            if not pooled.events:
                raise FormulaError("no row has an event; check the last argument of `Surv`")
            specification.notes.append(
                f"Of {pooled.count:,.0f} rows, {pooled.events:,.0f} end in an event."
            )
        if all(text.model.censoring for text in self.texts.values()):
            censored = pooled.count - pooled.events
            specification.notes.append(
                f"Of {pooled.count:,.0f} rows, {censored:,.0f} are censored."
            )
            if not pooled.events:
                specification.warnings.append(
                    "Every row is censored, so the priors may decide the answer. In `cens`, an "
                    "exact value is marked `none` or 0; check the column."
                )
        families = [design.family for design in designs.values()]
        formulas = pool_formulas(designs.values(), pooled)
        for formula in formulas:
            specification.warnings += check_identified(choice, *formula, other_information)
        path = f"sub_posteriors[{self._first.index}].prior"
        priors = choose_priors(choice, list(designs.values()), formulas, path)
        for its_families, columns, centred in formulas:
            specification.warnings += check_stated(priors, its_families[0], columns, centred)
        for name, other in self.analyses.priors.items():
            path = f"analyses.priors.{name}"
            try:
                for formula in formulas:
                    check_identified(other, *formula, other_information)
            except FormulaError as error:
                raise InvalidInput(str(error), path) from None
            chosen = choose_priors(other, list(designs.values()), formulas, path)
            flat = dict.fromkeys(one.parameter for one in priors)
            specification.other_priors[name] = flat | {one.parameter: one for one in chosen}
        for predictor in specification.predictors if families[0].is_partial else ():
            predictor["means"] = dict(zip(pooled.names, pooled.mean[:-1].tolist(), strict=True))
        specification.priors |= dict.fromkeys(designs, priors)
        specification.increasing = [*{x: None for one in families for x in one.thresholds}]
        specification.typical[INTERCEPT] = families[0].null_intercept(pooled)
        specification.notes += describe_stated(choice, priors, bool(specification.increasing))
        return pooled

    def _build_without_groups(self) -> None:
        if self._group_scale is not None:
            self.specification.warnings.append(
                "`group_scale` was not used, since the formula has no group term."
            )
        self._build(GroupLayout())

    def _build_with_groups(self, pooled: Moments) -> None:
        specification = self.specification
        if specification.copy_count == 1:
            specification.group_effects = self._first.entry.group_effects
        else:
            specification.notes.append("Single groups' effects are not given for imputed copies.")
        unit = self._first.model.family.link.unit(pooled)
        planner = GroupPlanner(self.executor, self._holders, unit, self._group_scale, specification)
        layout = planner.plan()
        specification.correlations = [
            GroupFactor(one.name, (block,)).correlations
            for one in layout.factors
            for block in one.blocks
        ]
        self.executor.together(
            partial(planner.check_residuals, layout), lambda: self._build(layout)
        )

    def _build(self, layout: GroupLayout) -> None:
        leader, others = BuildLikelihood(layout, leads=True), BuildLikelihood(layout, leads=False)
        leaders = {self._copy_of(owner): owner for owner in reversed([*self.texts])}.values()
        questions = [(owner, leader if owner in leaders else others) for owner in self.texts]
        replies = self.executor.exchange(questions)
        self.specification.descriptions.update(zip(self.texts, replies, strict=True))
