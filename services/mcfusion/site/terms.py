"""A study as a site reads it for itself: its model, and which requests it allows, how often."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from mcfusion.site.policy import Policy
from mcfusion.site.requests import ANALYSES, Kind
from mcfusion.site.rules import Refused
from mcfusion_core.analyses.describe.site_figures import DescribeRows
from mcfusion_core.analyses.group_effects import SummariseEffects
from mcfusion_core.coins.bounds import BoundLoss, FitAlone, most_centres
from mcfusion_core.coins.flipping import FlipCoins
from mcfusion_core.coins.values import FitRoughly, RoundValues
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import LikelihoodEntry, RegressionEntry
from mcfusion_core.methods.envelope import SumSquares
from mcfusion_core.text import listed, quoted, shown
from mcfusion_workers.io.tables.table import loosely
from mcfusion_workers.kinds.likelihood.owner import BuildTypedLikelihood, LikelihoodText
from mcfusion_workers.kinds.regression.formula.exactness import exact_by
from mcfusion_workers.kinds.regression.formula.expressions import BASES, RESCALINGS, Expression
from mcfusion_workers.kinds.regression.formula.model import RegressionModel
from mcfusion_workers.kinds.regression.formula.parsing import parse_model, parse_subset
from mcfusion_workers.kinds.regression.messages import (
    BuildLikelihood,
    CountBins,
    EncodeRows,
    SumGroups,
    SummariseColumn,
    TakeCensus,
)
from mcfusion_workers.kinds.shards.messages import ReadHeader
from mcfusion_workers.sites.study import Study


@dataclass(frozen=True)
class Terms:
    study: Study
    policy: Policy

    @cached_property
    def entry(self) -> RegressionEntry | LikelihoodEntry:
        kind = LikelihoodEntry if self.study.entry.get("kind") == "likelihood" else RegressionEntry
        try:
            entry = kind.model_validate(self.study.entry)
        except ValueError:
            reason = "its entry is not a regression or a typed likelihood that this release knows"
            raise Refused("study", reason) from None
        if not {self.policy.site} <= {*entry.site_names} <= {*self.study.sites}:
            raise Refused("study", "its list of sites does not agree with its entry")
        return entry

    @cached_property
    def typed(self) -> LikelihoodText:
        """Of a typed likelihood."""
        assert self.entry.kind == "likelihood"
        text = LikelihoodText.of(0, self.entry, self.study.parameters)
        try:
            _ = text.row
        except InvalidInput as error:
            reason = f"its log likelihood is at fault: {shown(error.message, 300)}"
            raise Refused("study", reason) from None
        return text

    @cached_property
    def model(self) -> RegressionModel:
        """Of a regression."""
        assert self.entry.kind == "regression"
        try:
            return parse_model(0, self.entry, lambda _: self.listed_columns)
        except Refused:
            raise
        except InvalidInput as error:
            raise Refused(
                "study", f"its formula is at fault: {shown(error.message, 300)}"
            ) from None

    @property
    def _subset_columns(self) -> list[str]:
        assert self.entry.kind == "regression"
        try:
            test = parse_subset(0, self.entry)
        except InvalidInput as error:
            raise Refused("study", f"its subset is at fault: {shown(error.message, 300)}") from None
        return [node.value for node in test.columns()] if test else []

    @property
    def listed_columns(self) -> list[str]:
        if self.policy.columns == "all":
            raise Refused("columns", "`.` stands only for columns that the policy lists")
        return self.policy.columns

    @property
    def columns(self) -> list[str]:
        """Those of the table that the model reads."""
        if self.entry.kind == "likelihood":
            return list(self.typed.row.columns)
        names = dict.fromkeys(node.value for node in self.model.columns)
        names |= dict.fromkeys([*self._subset_columns, *self.study.analyses.columns])
        return [name for name in names if name != self.entry.site_column]

    def check(self) -> None:
        """What can be refused without opening the table."""
        study, policy = self.study, self.policy
        if self.entry.table not in policy.tables:
            raise Refused("tables", f"it offers no table called {quoted(self.entry.table)}")
        self.check_offered(self.columns)
        if (study.values or self.entry.kind == "likelihood") and not policy.values:
            raise Refused(
                "values",
                "the study needs rounded log likelihoods, since its model or its method is not an "
                "exact one, and the policy does not have `values: true`",
            )
        if study.rounds > policy.max_rounds:
            raise Refused("max_rounds", f"it allows a study at most {policy.max_rounds:,} rounds")
        if study.points > policy.max_points:
            raise Refused("max_points", f"it allows a study at most {policy.max_points:,} points")

    def check_offered(self, columns: list[str]) -> None:
        if self.policy.columns != "all":
            offered = set(map(loosely, self.policy.columns))
            if others := [name for name in columns if loosely(name) not in offered]:
                raise Refused("columns", f"it does not offer {listed(others)}")

    @cached_property
    def allowance(self) -> Counter[Kind]:
        """How many different requests of each kind the study may make."""
        values: dict[Kind, int] = {FitRoughly: 1, RoundValues: self.study.rounds}
        if self.entry.kind == "likelihood":
            return Counter[Kind]([BuildTypedLikelihood]) + Counter(values)
        model, way = self.model, None if self.study.values else exact_by(self.model)
        powers = [x for x in model.nodes if x.op in (*RESCALINGS, "poly")]
        groupings = {term.grouping for term in model.group_terms}
        counts: dict[Kind, int] = {
            ReadHeader: bool(model.unnamed),
            TakeCensus: 1,
            SummariseColumn: sum(degree_of(node) + 1 for node in powers),
            CountBins: sum(x.op in BASES for x in model.nodes if x not in powers),
            EncodeRows: 1,
            SumGroups: len(groupings) - (bool(groupings) and bool(model.family.group_integral)),
            BuildLikelihood: 1,
            SumSquares: way == "sums",
            FitAlone: way == "coins",
            BoundLoss: (way == "coins") * most_centres(bool(groupings)),
            FlipCoins: (way == "coins") * self.study.rounds,
            **(values if self.study.values else {}),
            SummariseEffects: bool(groupings) and self.entry.group_effects != "none",
            DescribeRows: self.study.analyses.describe is not None,
        }
        counts |= {kind: kind.allowance(self.study.analyses, model.family) for kind in ANALYSES}
        return +Counter(counts)


def degree_of(node: Expression) -> int:
    """Of the polynomial whose sums a centre, a scale or a `poly` needs."""
    return int(node.options.get("degree", 1) if node.op in BASES else node.op != "center")
