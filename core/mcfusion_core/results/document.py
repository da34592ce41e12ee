"""The result document, `result.json`. Format 1: fields may be added, never changed or removed."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, computed_field

from mcfusion_core.checks import Check
from mcfusion_core.results.labels import labelled

Guarantee = Literal["exact", "consistent", "approximate"]

Role = Literal["coefficient", "effect", "scale", "correlation", "latent"]
"""What a parameter is to its model: a regression coefficient, the effect that a study estimates, or
a positive spread such as a residual sd; a correlation; or a latent one, which is sampled but never
reported."""

InfluenceMethod = Literal["reweighting", "moment matching", "normal approximation"]

Table = list[dict[str, str | int | float | None]]
"""Its rows, which all have the same columns."""

PROMISES: dict[Guarantee, str] = {
    "exact": "Independent draws from the product itself.",
    "consistent": "Monte Carlo error only, which is reported and vanishes with more particles.",
    "approximate": "Carries a bias that more draws do not remove.",
}


class Record(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class ParameterSummary(Record):
    """A figure is null where there are too few draws to give it."""

    mean: float | None
    sd: float | None
    mcse: float | None
    """Monte Carlo standard error of the mean."""
    fit_error: float | None = None
    """What densities fitted to draws add to that, bias included. Null where none was fitted."""
    ess: float
    quantiles: dict[str, float]


class Marginal(Record):
    mean: float
    sd: float
    quantiles: list[float]
    """At the n probabilities (i + ½) / n, for drawing its density."""


class SubPosteriorSummary(Record):
    name: str
    kind: str
    parameters: list[str]
    roles: dict[str, Role] = Field(default_factory=dict)
    """Of those parameters that have one."""
    rows: int | None = None
    marginals: dict[str, Marginal] = Field(default_factory=dict)
    """What it says alone, with its share of any prior. Empty where it is improper."""
    normal_approximation: bool = False
    """The marginals come from a quadratic expansion, not from draws."""
    distance: float | None = None
    """Mahalanobis distance from the product of the others, under normal approximations."""


class Agreement(Record):
    log_z: float | None = None
    """Log of the integral of the product of the normalised sub-posteriors."""
    log_z_se: float | None = None
    furthest: str | None = None
    """The sub-posterior that is furthest from the rest."""
    furthest_distance: float | None = None


class Evidence(Record):
    """The marginal likelihood, with every constant of the likelihood and of the prior."""

    log: float
    se: float
    """The Monte Carlo standard error of `log`."""


class Loo(Record):
    """Pareto-smoothed leave-one-out, of one row at a time or of one group."""

    elpd: float
    se: float
    p_loo: float
    high_k: int
    """The rows or groups whose estimate is unreliable."""
    high_k_withheld: list[str]
    """Sites that have a few more of those, too few to count."""
    factor: str | None
    """In a mixed model, the one whose groups are left out."""
    count: float
    """Of the groups, or of the rows by weight."""
    draws: int
    mcse: float
    """The Monte Carlo standard error of `elpd`."""
    discrete: bool
    digest: int
    """Of the row numbers, outcomes and weights."""
    bucket_rows: list[int]
    bucket_signs: list[float]
    bucket_sums: list[float]
    """Of the elpd. Each unit has a fixed sign, and the root of its weight."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def unit(self) -> Literal["row", "group"]:
        return "group" if self.factor else "row"


class LeftOut(Record):
    """The answer without one sub-posterior. Lists follow `Influence.parameters`."""

    name: str
    method: InfluenceMethod | None = None
    """How it was estimated. Null, with empty lists, if it could not be."""
    reliable: bool = False
    shift: list[float] = Field(default_factory=list)
    """What is added to each mean."""
    error: list[float] = Field(default_factory=list)
    """A margin for each shift: two Monte Carlo standard errors, or an approximation's error."""
    sd_ratio: list[float] = Field(default_factory=list)
    """What each sd is multiplied by."""


class Influence(Record):
    """How the answer changes when each sub-posterior in turn is left out, with the same priors."""

    parameters: list[str] = Field(default_factory=list)
    without: list[LeftOut] = Field(default_factory=list)
    """In the order of `sub_posteriors`. Empty if the job allows no estimate at all."""
    warnings: list[str] = Field(default_factory=list)
    """What could not be estimated well, and why. They cast no doubt on the answer itself."""


class ResidualShape(Record):
    """What a regression leaves of a group's effect, where that is not normal."""

    quantiles: list[float]
    """At evenly spaced normal scores, from −3.5 to 3.5."""
    slopes: list[float]
    """Of the regression of its normal score on the same predictors."""
    residual_sd: float


class GroupEffect(Record):
    """One term's effect in one group: how far its intercept or slope is from the shared one."""

    factor: str
    level: str
    term: str
    size: float
    """The group's rows, or its trials."""
    mean: float
    sd: float
    mcse: float
    quantiles: dict[str, float]
    slopes: list[float]
    """Of its regression on the shared parameters, the group's earlier terms, then `given`."""
    residual_sd: float | None
    """Of that regression. With it and the draws, the effect can be drawn again approximately."""
    given: list[str] | None = None
    """Effects of other groups, by name. Earlier releases did not look for any."""
    shape: ResidualShape | None = None


class StudyEffect(Record):
    """One study of a meta-analysis, on the scale of `MetaAnalysis.parameter`."""

    name: str
    estimate: float | None
    """By itself. Null, like `se`, for a table that says nothing of the effect."""
    se: float | None
    weight: float
    """Its share of the inverse variances, at the median spread between studies."""
    fitted: ParameterSummary | None = None
    """The effect that its moderators give. Null without moderators."""
    shrunken: ParameterSummary | None = None
    """Its true effect, given all the studies. Null for a common effect."""


class MetaAnalysis(Record):
    parameter: str
    """The pooled effect, or the intercept of a meta-regression."""
    moderators: dict[str, float] = Field(default_factory=dict)
    """The mean over the studies of each slope's column."""
    average: ParameterSummary
    """The mean effect at those `moderators`."""
    prediction: ParameterSummary | None = None
    """The true effect in a new study there. Null for a common effect."""
    i_squared: ParameterSummary | None = None
    """From 0 to 1. Null for a common effect, or with no more studies than coefficients."""
    studies: list[StudyEffect]


class ModelCheck(Record):
    """A test of the model against the data. It says nothing about the sampler."""

    check: str
    """Such as `proportional-hazards`, which is also the code of its warning."""
    term: str | None = None
    statistic: float
    df: int | None = None
    p: float
    rejected: bool
    """So plainly, given how many tests there were, that the result warns of it."""


class Seconds(Record):
    startup: float
    """The cluster, actors, imports and compiling."""
    sampling: float
    """Everything after that up to the last draw: reading data, tuning and sampling."""


class Finding(Record):
    code: str
    """What a job lists under `silence`."""
    message: str


class RunDescription(Record):
    """How a job is, or was, done."""

    name: str | None = None
    """The job's name, or a title made from its entries."""
    model: str | None = None
    """The model in a line, where the entries state one."""
    method: str
    guarantee: Guarantee
    seed: int
    reason: str
    """Why this method, in one sentence."""
    assumptions: list[str] = Field(default_factory=list)
    """What the guarantee rests on."""
    notes: list[str] = Field(default_factory=list)
    """How the input was read, how the prior was counted and what the tuner switched on."""
    warnings: list[str] = Field(default_factory=list)
    diagnostics: dict[str, JsonValue] = Field(default_factory=dict)
    agreement: Agreement = Field(default_factory=Agreement)
    evidence: Evidence | None = None
    """From `envelope` and `smc`. Null if the prior is improper, or any constant is unknown."""
    loo: Loo | None = None
    """If the job asks for it, once it is complete."""
    sub_posteriors: list[SubPosteriorSummary] = Field(default_factory=list)
    derived: dict[str, str] = Field(default_factory=dict)
    """The expression of each column that is computed from the others."""
    ratios: dict[str, str] = Field(default_factory=dict)
    """For each parameter whose exponential is a ratio, that ratio's name, such as `odds ratio`."""
    labels: dict[str, str] = Field(default_factory=dict)
    """What the report calls some columns or parameters."""
    groups: list[GroupEffect] = Field(default_factory=list)
    """Of a model with group terms, once the job is complete."""
    influence: Influence | None = None
    """Null for one sub-posterior, and until the job is complete."""
    meta_analysis: MetaAnalysis | None = None
    """Null without studies, and until the job is complete."""
    checks: list[ModelCheck] = Field(default_factory=list)
    """Empty until the job is complete."""
    tables: dict[Annotated[str, Field(pattern=r"^\w+$")], Table] = Field(default_factory=dict)
    """Of any other analyses, once the job is complete. Each is also saved as `NAME.csv`."""
    predictors: list[dict[str, JsonValue]] = Field(default_factory=list)
    """The fitted designs that `predict` follows. Their layout is internal."""

    def label(self, name: str) -> str:
        """What the report calls this column or parameter."""
        return labelled(name, self.labels)

    @computed_field  # type: ignore[prop-decorator]
    @property
    def findings(self) -> list[Finding]:
        """Those of the `warnings` that are suspicions of a slip."""
        found = ((Check.behind(warning), warning) for warning in self.warnings)
        return [Finding(code=check, message=warning) for check, warning in found if check]


class Plan(RunDescription):
    """All that is known of a job apart from its draws. `mcfusion check` shows it."""

    names: list[str]
    """The draws' columns: the parameters, then any derived ones."""
    bounds: dict[str, tuple[float | None, float | None]] = Field(default_factory=dict)
    predicted_seconds: float
    """On one nominal core, from counts alone."""
    fingerprint: str
    """A digest of the method, seed, parameters and data, to notice a change before resuming."""
    ess: dict[str, float] = Field(default_factory=dict)
    """Effective sample sizes, where the draws are not independent."""
    fit_error: dict[str, float] = Field(default_factory=dict)
    """For each column, once there are draws, if the answer rests on fitted densities."""


class StopReason(Record):
    """Why a job ended before it was complete."""

    code: Literal["cancelled", "timed_out", "no_workers"]
    message: str
    """For people. It continues a sentence that starts with "Incomplete:"."""

    @property
    def warning(self) -> str:
        """The same, as it stands among the result's warnings."""
        return f"Incomplete: {self.message}"


class Summary(RunDescription):
    format: Literal[1] = 1
    draws: int
    complete: bool
    stop_reason: StopReason | None = None
    """Null if the result is complete."""
    parameters: dict[str, ParameterSummary]
    seconds: Seconds

    @property
    def error_fields(self) -> tuple[str, ...]:
        """The errors of a mean that a table of the parameters should show."""
        fitted = any(one.fit_error is not None for one in self.parameters.values())
        return ("mcse", "fit_error") if fitted else ("mcse",)
