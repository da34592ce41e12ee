"""What the coordinator knows of a job's model once it is loaded. No owner needs to hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pydantic import JsonValue

from mcfusion_core.job.entries import GroupReporting
from mcfusion_core.model.subposterior import Description, NormalPrior, StudyFigures
from mcfusion_core.numerics.covariance import CovarianceMap


@dataclass(frozen=True)
class ColumnValues:
    """What a column is set to in every row, for its effect."""

    levels: Mapping[str, float | str]
    """By their labels, in order. Empty for a number with many values."""
    grid: Sequence[float] = ()
    """For the curve of such a number."""
    step: float | None = None
    """For its slope by differences. None if the formula jumps as it changes."""


@dataclass
class Specification:
    """Each kind's loader adds its part."""

    descriptions: dict[int, Description] = field(default_factory=dict)
    """By owner."""
    priors: dict[int, Sequence[NormalPrior]] = field(default_factory=dict)
    """By entry, its model's priors, which are not part of any sub-posterior's density."""
    other_priors: dict[str, Mapping[str, NormalPrior | None]] = field(default_factory=dict)
    """For each of `analyses.priors`, those that it replaces, by parameter. None is flat."""
    effect_values: dict[str, ColumnValues] = field(default_factory=dict)
    """For each `of` in `analyses.effects`."""
    models_times: bool = False
    """It is a survival model."""
    held_priors: dict[str, tuple[float, float] | None] = field(default_factory=dict)
    """The parameters whose prior the owners' densities hold, once among them all. With each is the
    support on which that prior integrates to one, or None if it may not."""
    computed: dict[int, Sequence[str]] = field(default_factory=dict)
    """By owner, the columns of the result that it computes from the parameters."""
    centrings: dict[CovarianceMap, bool] = field(default_factory=dict)
    """To the slopes' means, where default group priors hold; and whether the zeros differ."""
    typical: dict[str, float] = field(default_factory=dict)
    """For an intercept, about where it would be if no other term mattered."""
    increasing: Sequence[str] = ()
    """Parameters whose prior is zero unless they are in this order."""
    correlations: Sequence[Sequence[str]] = ()
    """The parameters of each correlation matrix. Their prior is zero unless they make one."""
    studies: dict[int, StudyFigures] = field(default_factory=dict)
    """By owner."""
    sites: list[int] = field(default_factory=list)
    """The owners that are sites, which answer only what their policies allow."""
    site_values: bool = False
    """They give rounded log likelihoods, in place of coins or sums."""
    site_factors: dict[int, str] = field(default_factory=dict)
    """For each shard of a model without group terms, what a group term would call its site."""
    table_of: dict[int, int] = field(default_factory=dict)
    """For each shard of a regression, a number that those cut from one table share."""
    copy_of: dict[int, int] = field(default_factory=dict)
    """Under multiple imputation, each shard's copy, from 0. Other owners are part of every copy."""
    regrouped: bool = False
    """Rows were moved between owners, which no longer hold the shards that the user gave."""
    group_effects: GroupReporting = "none"
    """What owners may reveal of single groups."""
    titles: list[str] = field(default_factory=list)
    """Each model in a line, such as "Logistic regression: y ~ x"."""
    ratios: dict[str, str] = field(default_factory=dict)
    """For each parameter whose exponential is a ratio, that ratio's name, such as "odds ratio"."""
    predictors: list[dict[str, JsonValue]] = field(default_factory=list)
    """What predicts new rows from draws, for each distinct model."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def copy_count(self) -> int:
        return 1 + max(self.copy_of.values(), default=0)
