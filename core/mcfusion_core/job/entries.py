"""The kinds of entry in a job's `sub_posteriors`."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema, model_validator

from mcfusion_core.job.family_names import family_names, known_family
from mcfusion_core.job.fields import (
    NUMERIC,
    Argument,
    Count,
    Data,
    Expression,
    Name,
    Number,
    Positive,
    Section,
    SiteName,
    conflict,
)
from mcfusion_core.limits import MAX_PARAMETERS


class BaseEntry(Section):
    name: Name | None = None
    """Used in messages and plots."""
    resources: dict[Name, Positive] = Field(default_factory=dict)
    """Ray custom resources that pin the entry to the node that has its data."""

    @property
    def site_names(self) -> list[str]:
        return []


class ClosedFormEntry(BaseEntry):
    copies: Count = 1
    """How many identical sub-posteriors this entry stands for."""
    power: Positive = 1.0
    """The density is raised to this power: an expert's weight in a logarithmic pool."""

    def names(self, default: str) -> list[str]:
        name = self.name or default
        return [name] if self.copies == 1 else [f"{name} #{n + 1}" for n in range(self.copies)]


class DensityEntry(ClosedFormEntry):
    kind: Literal["density"]
    log_density: Expression
    """An expression in the parameters, up to a constant."""


class DistributionEntry(ClosedFormEntry):
    kind: Literal["distribution"]
    family: Name
    """A `scipy.stats` name, `multivariate_normal`, `multivariate_t` or `mixture`."""
    args: dict[str, Argument] = Field(default_factory=dict)
    """The family's arguments, named as in `scipy.stats`."""
    parameter: Name | None = None
    """The parameter that a univariate family is about. Needed when the job has several."""
    parameters: list[Name] | None = None
    """The parameters that a multivariate family is about, in the order of its arguments."""


GroupReporting = Literal["summary", "draws", "none"]


class EffectPrior(Section):
    mean: Number = 0.0
    sd: Positive


class CoefficientPrior(Section):
    sd: Positive | None = None
    """Standard deviation of the zero-mean normal prior on every raw coefficient."""
    coefficients: Annotated[dict[Name, EffectPrior], Field(max_length=MAX_PARAMETERS)] | None = None
    """Normal priors on raw coefficients, by name. The others keep `sd`, or else the default."""
    group_scale: Positive | None = None
    """Scale of the half-normal prior on each group sd. By default it follows the data's units."""


Cell = Annotated[Name, WithJsonSchema({"type": ["string", "number"]})]
RegressionPrior = Annotated[
    Annotated[CoefficientPrior, Tag("<mapping>")] | Annotated[Literal["flat"], Tag("<word>")],
    Discriminator(lambda value: "<word>" if isinstance(value, str) else "<mapping>"),
]


class TableEntry(BaseEntry):
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers that are stored as text. Needed only where it is ambiguous."""
    sheet: Name | None = None
    """The sheet of a workbook. Needed only if several have contents."""


class ShardedEntry(TableEntry):
    """A model of rows."""

    data: Data
    """One table, or a list or glob with one sub-posterior for each file."""
    shards: Count | None = None
    """Split one table into this many sub-posteriors."""
    split_by: Name | None = None
    """Split one table by the values of this column."""
    missing: dict[Name, list[Cell]] | None = None
    """By column, further cells that stand for no value, as in `{age: [999], status: ["."]}`."""

    @model_validator(mode="after")
    def _divided_one_way(self) -> Self:
        if self.shards is not None and self.split_by is not None:
            raise conflict("split_by", "cannot be used with `shards`; keep one of them")
        return self


class SitesEntry(ShardedEntry):
    """A model of rows that sites may keep."""

    data: Data = None
    """One table, or a list or glob with one sub-posterior for each file."""
    sites: Annotated[list[SiteName], Field(min_length=1)] | None = None
    """In place of `data`: the sites that hold the rows, each of which runs `mcfusion site`."""
    table: Name | None = None
    """The name under which each of the `sites` offers its table."""

    @property
    def site_names(self) -> list[str]:
        return self.sites or []

    @model_validator(mode="after")
    def _data_or_sites(self) -> Self:
        if not self.sites:
            if self.table:
                raise conflict("table", "names a table that `sites` offer; for a file use `data`")
            if self.data is None:
                raise conflict("data", "is required; add it")
            return self
        if not self.table:
            raise conflict("table", "is required with `sites`; add the name that they offer")
        for key in ("data", "shards", "split_by", "resources", "sheet", "decimal"):
            if self.data is not None if key == "data" else getattr(self, key):
                raise conflict(key, "cannot be used with `sites`, which read their own tables")
        if getattr(self, "group_effects", None) == "draws":
            raise conflict("group_effects", "sites give no `draws` of a group; use `summary`")
        return self


_Label = Annotated[
    Name,
    BeforeValidator(lambda x: str(x) if type(x) is int else x, json_schema_input_type=Name | int),
]


class RegressionEntry(SitesEntry):
    kind: Literal["regression"]
    family: Annotated[
        str,
        BeforeValidator(known_family),
        WithJsonSchema({"type": "string", "enum": list(family_names())}),
    ]
    link: Name | None = None
    """By default the family's usual one."""
    formula: Expression
    """Such as `y ~ x + group`."""
    prior: RegressionPrior | None = None
    """The whole model's prior, counted once. By default weakly informative, scaled to the data."""
    site_column: Name | None = None
    """Adds a column of this name that holds the entry's `name`, or else the file's stem."""
    group_effects: GroupReporting = "summary"
    """What the result has of each group's own effect: a summary, its draws as well, or nothing."""
    trials: Name | None = None
    """For `binomial` and `beta_binomial`: the column of trials, unless the outcome has `cbind`."""
    zi: Expression | None = None
    """For zero-inflated counts: the formula of an extra zero's log odds, `~ 1` when left out."""
    df: Positive | None = None
    """For `student_t`: the degrees of freedom, 4 when left out."""
    ties: Literal["efron", "breslow"] | None = None
    """For `cox`: the rule for equal times, Efron's when left out."""
    causes: Annotated[tuple[_Label, ...], Field(min_length=1, max_length=20)] | None = None
    """For `cox`: competing risks, as the last argument of `Surv` labels them."""
    censored: _Label | None = None
    """With `causes`: the label of a row that has none, `censored` or 0 when left out."""
    levels: Annotated[tuple[Name, ...], Field(min_length=2, max_length=MAX_PARAMETERS)] | None = (
        None
    )
    """The outcome's levels: from low to high for `ordinal`, reference first for `categorical`."""
    weights: Name | None = None
    """The column that says how many identical rows each row stands for."""
    imputation_column: Name | None = None
    """The column that numbers the completed copies that the table stacks. Copy 0 is left out."""
    subset: Expression | None = None
    """A test such as `age >= 50`. Only the rows that pass it are used."""
    labels: dict[Name, Name] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    """What the report calls some columns or parameters."""

    @model_validator(mode="after")
    def _distinct_causes(self) -> Self:
        if self.censored and not self.causes:
            raise conflict("censored", "needs `causes`; for one cause write `Surv(time, x == 1)`")
        labels = [*(self.causes or ()), self.censored]
        if len(set(labels)) < len(labels):
            raise conflict("causes", "must differ from each other and from `censored`")
        return self

    def family_options(self) -> dict[str, Any]:
        """The keys that were given and that only some families take."""
        return self.model_dump(
            include={"link", "trials", "df", "ties", "causes", "censored", "levels", "zi"},
            exclude_none=True,
        )


class LikelihoodEntry(SitesEntry):
    kind: Literal["likelihood"]
    log_likelihood: Expression
    """Of one row. Names under the job's `parameters` are parameters, and the others columns."""
    define: dict[Name, Expression] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    """Names for parts of it."""


class SpreadPrior(Section):
    scale: Positive


class SlopePrior(Section):
    sd: Positive


class StudiesPrior(Section):
    mu: EffectPrior | None = None
    """Normal. Flat when left out."""
    moderators: SlopePrior | None = None
    """Normal about zero, for each slope. Flat when left out."""
    tau: SpreadPrior | None = None
    """Half-normal. Scaled to the data when left out."""


COUNT_KEYS = ("events_treated", "n_treated", "events_control", "n_control")
MEAN_KEYS = ("mean_treated", "sd_treated", "n_treated", "mean_control", "sd_control", "n_control")
MEASURES: dict[str, tuple[str, ...]] = {
    "log_odds_ratio": COUNT_KEYS,
    "log_risk_ratio": COUNT_KEYS,
    "mean_difference": MEAN_KEYS,
    "standardised_mean_difference": MEAN_KEYS,
}
Measure = Annotated[
    Literal["log_odds_ratio", "log_risk_ratio", "mean_difference", "standardised_mean_difference"],
    BeforeValidator(lambda word: word.replace("ized", "ised") if isinstance(word, str) else word),
]


class StudiesEntry(TableEntry):
    """Keys that name columns may be left out where the columns have the keys' own names."""

    kind: Literal["studies"]
    data: Data
    """A table with one study in each row, or a list or glob of such tables."""
    estimate: Name | None = None
    """The column of estimates, on a scale where they are about normal."""
    se: Name | None = None
    """The column of standard errors."""
    variance: Name | None = None
    """The column of sampling variances."""
    lower: Name | None = None
    """The column of the lower ends of confidence intervals."""
    upper: Name | None = None
    """The column of their upper ends."""
    level: Annotated[float, Field(gt=0, lt=1), NUMERIC] | None = None
    """The intervals' coverage, 0.95 when left out."""
    scale: Literal["ratio", "log", "linear"] | None = None
    """Estimates and interval ends are ratios, whose log is `mu`; or their logs; or neither."""
    events_treated: Name | None = None
    """The column of events in the treated arm."""
    n_treated: Name | None = None
    """The column of the treated arm's sizes."""
    events_control: Name | None = None
    """The column of events in the control arm."""
    n_control: Name | None = None
    """The column of the control arm's sizes."""
    mean_treated: Name | None = None
    """The column of the treated arm's means."""
    sd_treated: Name | None = None
    """The column of its standard deviations."""
    mean_control: Name | None = None
    """The column of the control arm's means."""
    sd_control: Name | None = None
    """The column of its standard deviations."""
    measure: Measure | None = None
    """What is computed from the arms: by default the log odds ratio, or the mean difference."""
    label: Name | None = None
    """The column that names the studies."""
    effect: Literal["common", "random"] = "common"
    """`common`: each study estimates `mu`. `random`: true effects vary about `mu`, sd `tau`."""
    moderators: Expression | None = None
    """The terms of a meta-regression, such as `latitude + C(design)`. `mu` is its intercept."""
    likelihood: Literal["normal", "conditional"] = "normal"
    """`conditional`: each 2×2 table by its noncentral hypergeometric law, for rare events."""
    prior: StudiesPrior = StudiesPrior()
    """The whole model's prior, counted once."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        ways = [("se",), ("variance",), ("lower", "upper", "level"), (*COUNT_KEYS, *MEAN_KEYS)]
        given = [[key for key in way if getattr(self, key) is not None] for way in ways]
        used = [keys[0] for keys in given if keys]
        if given[-1] and self.estimate is not None:
            used.insert(0, "estimate")
        if len(used) > 1:
            raise conflict(used[1], f"cannot be used with `{used[0]}`; keep one of them")
        self._check_arms(given[-1], reported=self.estimate is not None or any(given[:-1]))
        if self.prior.moderators and not self.moderators:
            raise conflict("prior", "there are no `moderators`; add them, or remove their prior")
        if self.prior.tau is not None and self.effect == "common":
            raise conflict("prior", "a common effect has no `tau`; set `effect: random`")
        return self

    def _check_arms(self, keys: list[str], reported: bool) -> None:
        if self.measure and reported:
            raise conflict(
                "measure",
                "says what to compute from two arms, and cannot be used with `estimate`; remove "
                "it, and if the estimates are ratios add `scale: ratio`",
            )
        of_counts = [key for key in keys if key not in MEAN_KEYS]
        of_means = [key for key in keys if key not in COUNT_KEYS]
        if self.measure:
            counted = MEASURES[self.measure] == COUNT_KEYS
            (of_counts if counted else of_means).append(f"measure: {self.measure}")
        of_counts += [f"scale: {self.scale}"] if self.scale in ("ratio", "log") else []
        if self.likelihood == "conditional" and (
            reported or of_means or self.measure == "log_risk_ratio"
        ):
            raise conflict(
                "likelihood",
                "`conditional` gives log odds ratios from 2×2 counts; name only the columns of "
                "counts and leave out `measure`, or remove it",
            )
        if of_counts and of_means:
            raise conflict(
                of_means[0].partition(":")[0],
                f"is for means, and cannot be used with `{of_counts[0]}`; keep one of them",
            )


class DrawsEntry(TableEntry):
    kind: Literal["draws"]
    data: Data
    """A file, or a list of one sub-posterior's chains."""
    columns: list[Name] | None = None
    """The parameters to keep; `beta` keeps every `beta[…]`. It names a bare array's columns."""
    log_density: Expression | None = None
    """The density that the draws came from, up to a constant."""
    files: Literal["chains", "sites"] | None = None
    """What each of several files holds. When left out they are chains, and a doubt is a warning."""
    weights: Name | None = None
    """The column of the draws' importance weights, or of how often each occurred."""
    log_weights: Name | None = None
    """The column of the weights' logarithms."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weights is not None and self.log_weights is not None:
            raise conflict("log_weights", "cannot be used with `weights`; keep one of them")
        return self


class PythonEntry(BaseEntry):
    kind: Literal["python"]
    factory: Annotated[Any, WithJsonSchema({"type": "string"})]
    """`module:function`, returning a sub-posterior. From Python, also the object itself."""


class ProbabilisticEntry(ShardedEntry):
    kind: Literal["numpyro", "pymc"]
    model: Annotated[Any, WithJsonSchema({"type": "string"})]
    """`module:function`, of one table's data frame. From Python, also the function itself."""
    local: list[Name] = Field(default_factory=list, max_length=MAX_PARAMETERS)
    """The variables that each table has for itself. All others are shared by name."""
    factors: dict[Name, Literal["prior", "likelihood"]] = Field(default_factory=dict)
    """For each `factor` or `Potential`: whether it counts once, or for each table."""

    @model_validator(mode="before")
    @classmethod
    def _has_no_sites(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "sites" in keys:
            raise conflict(
                "sites",
                "a site never runs code that it is sent; write the model as `kind: regression` or "
                "`kind: likelihood`, which it reads for itself",
            )
        return keys

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.local and (self.shards or 1) > 1:
            raise conflict(
                "shards",
                "would give arbitrary runs of rows their own `local` variables; use `split_by`",
            )
        return self


Entry = Annotated[
    DensityEntry
    | DistributionEntry
    | RegressionEntry
    | LikelihoodEntry
    | StudiesEntry
    | DrawsEntry
    | PythonEntry
    | ProbabilisticEntry,
    Field(discriminator="kind"),
]
CODE_KEYS = {"python": "factory", "numpyro": "model", "pymc": "model"}
"""The kinds that run the user's Python, each with the key that names it."""
