"""The kinds of entry in a job's `sub_posteriors`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, PositiveFloat, WithJsonSchema

from mcfusion_core.limits import MAX_EXPRESSION_LENGTH, MAX_SUB_POSTERIORS

Name = Annotated[str, Field(min_length=1, max_length=200)]
Expression = Annotated[str, Field(min_length=1, max_length=MAX_EXPRESSION_LENGTH)]
Count = Annotated[int, Field(ge=1, le=MAX_SUB_POSTERIORS, strict=True)]
# A path or a list of paths. From Python, data frames and arrays stand in for files.
Data = Annotated[
    Any,
    WithJsonSchema({"anyOf": [{"type": "string"}, {"type": "array", "items": {"type": "string"}}]}),
]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class BaseEntry(Section):
    name: Name | None = None
    """Used in messages and plots."""
    resources: dict[Name, PositiveFloat] = Field(default_factory=dict)
    """Ray custom resources that pin the entry to the node that has its data."""


class FormulaEntry(BaseEntry):
    copies: Count = 1
    """How many identical sub-posteriors this entry stands for."""
    power: PositiveFloat = 1.0
    """The density is raised to this power: an expert's weight in a logarithmic pool."""


class DensityEntry(FormulaEntry):
    kind: Literal["density"]
    log_density: Expression
    """An expression in the parameters, up to a constant."""


class DistributionEntry(FormulaEntry):
    kind: Literal["distribution"]
    family: Name
    """A `scipy.stats` name, `multivariate_normal`, `multivariate_t` or `mixture`."""
    args: dict[str, JsonValue] = Field(default_factory=dict)
    """The family's arguments, named as in `scipy.stats`."""
    parameter: Name | None = None
    """The parameter that a univariate family is about. Needed when the job has several."""
    parameters: list[Name] | None = None
    """The parameters that a multivariate family is about, in the order of its arguments."""


class CoefficientPrior(Section):
    sd: PositiveFloat
    """Standard deviation of the zero-mean normal prior on every raw coefficient."""


class RegressionEntry(BaseEntry):
    kind: Literal["regression"]
    family: Literal[
        "bernoulli", "binomial", "poisson", "negative_binomial", "gaussian", "student_t"
    ]
    formula: Expression
    """Such as `y ~ x + group`."""
    data: Data
    """One table, or a list or glob with one sub-posterior for each file."""
    shards: Count | None = None
    """Split one table into this many sub-posteriors."""
    split_by: Name | None = None
    """Split one table by the values of this column."""
    prior: CoefficientPrior | Literal["flat"] | None = None
    """The whole model's prior, counted once. By default weakly informative, scaled to the data."""


class StudiesEntry(BaseEntry):
    kind: Literal["studies"]
    data: Data
    """A table with one study in each row."""


class DrawsEntry(BaseEntry):
    kind: Literal["draws"]
    data: Data
    """A file, or a list of one sub-posterior's chains."""
    columns: list[Name] | None = None
    """The parameters to keep."""
    log_density: Expression | None = None
    """The density that the draws came from, up to a constant."""


class PythonEntry(BaseEntry):
    kind: Literal["python"]
    factory: Annotated[Any, WithJsonSchema({"type": "string"})]
    """`module:function`, returning a sub-posterior. From Python, also the object itself."""


Entry = Annotated[
    DensityEntry | DistributionEntry | RegressionEntry | StudiesEntry | DrawsEntry | PythonEntry,
    Field(discriminator="kind"),
]
