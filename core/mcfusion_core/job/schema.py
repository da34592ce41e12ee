"""The job: what to fuse, and how."""

from __future__ import annotations

import math
from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from mcfusion_core.checks import Check
from mcfusion_core.job.analyses import Analyses
from mcfusion_core.job.entries import BaseEntry, Entry
from mcfusion_core.job.fields import NUMERIC, Expression, Name, Number, Positive, Section, conflict
from mcfusion_core.limits import MAX_DRAWS, MAX_PARAMETERS, MAX_ROUNDS, MAX_SUB_POSTERIORS

MethodName = Literal["auto", "bm", "ou", "envelope", "smc", "ou-approx", "consensus"]


class Bounds(Section):
    lower: Number | None = None
    upper: Number | None = None

    @model_validator(mode="before")
    @classmethod
    def _empty_is_open(cls, value: Any) -> Any:
        """YAML reads a bare `mu:` as null."""
        return {} if value is None else value

    @field_validator("lower", "upper", mode="before")
    @classmethod
    def _infinite_is_open(cls, value: Any, info: ValidationInfo) -> Any:
        end = -math.inf if info.field_name == "lower" else math.inf
        return None if isinstance(value, float) and value == end else value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        lower, upper = self.ends
        if lower >= upper:
            raise ValueError(f"lower ({lower:g}) must be less than upper ({upper:g})")
        return self

    @property
    def ends(self) -> tuple[float, float]:
        lower = -math.inf if self.lower is None else self.lower
        return lower, math.inf if self.upper is None else self.upper


class Prior(Section):
    log_density: Expression
    """An expression in the parameters, up to a constant."""
    included: Literal["each", "none"]
    """`each`: every sub-posterior already holds the whole prior. `none`: none of them does."""


class SiteBudget(Section):
    rounds: Annotated[int, Field(ge=1, le=MAX_ROUNDS), NUMERIC] | None = None
    """By default 16, or 80 for a model that needs `values`."""
    points: Annotated[int, Field(ge=1), NUMERIC] | None = None
    """At which a site flips a coin or gives a value. By default 50 a draw, and 200,000 at least."""


class Job(Section):
    """A product of sub-posteriors to draw from."""

    name: Name | None = None
    """The report's title, and what lists of jobs show. By default it is made from the entries."""
    sub_posteriors: list[Entry] = Field(min_length=1, max_length=MAX_SUB_POSTERIORS)
    """The target is the product of these."""
    parameters: dict[Name, Bounds] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    """Bounds, by name. Parameters that are not listed are inferred from the entries."""
    prior: Prior | None = None
    """A prior that must be counted exactly once."""
    derived: dict[Name, Expression] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    """Expressions in the parameters, by name. They are drawn and summarised beside them."""
    analyses: Analyses = Analyses()
    """Tables that the owners of a regression compute from their rows and the draws."""
    method: MethodName = "auto"
    draws: Annotated[int, Field(ge=1, le=MAX_DRAWS), NUMERIC] = 10_000
    """Number of equally weighted draws returned."""
    seed: Annotated[int, Field(ge=0, lt=2**63), NUMERIC] | None = None
    """The same job and seed give the same draws. Random and reported when left out."""
    T: Positive | None = None
    """The bridge time of `bm`, `ou` and `ou-approx`. Tuned when left out."""
    precondition: bool = True
    """`false` runs the paper's algorithm as printed: identity scaling, no recentring, no tree."""
    max_seconds: Positive = 600.0
    """Time budget."""
    silence: list[Check] = Field(default_factory=list)
    """The codes of checks whose suspicions are unfounded in this job."""
    site_budget: SiteBudget = SiteBudget()
    """The most that its sites are asked to allow."""

    @property
    def sites(self) -> list[str]:
        return [site for entry in self.sub_posteriors for site in entry.site_names]

    @property
    def site_points(self) -> int:
        return self.site_budget.points or max(200_000, 50 * self.draws)

    @model_validator(mode="after")
    def _sites_differ(self) -> Self:
        uses = Counter(site.casefold() for site in self.sites)
        if twice := [site for site in self.sites if uses[site.casefold()] > 1]:
            raise conflict("sub_posteriors", f"names the site `{twice[0]}` twice; name it once")
        if uses and self.method not in ("auto", "envelope", "smc"):
            raise conflict("method", "a job with `sites` needs `auto`, `envelope` or `smc`")
        return self

    @field_validator("sub_posteriors", mode="before")
    @classmethod
    def _bare_models(cls, entries: Any) -> Any:
        """From Python, a model or its factory stands for a `python` entry."""
        if not isinstance(entries, list | tuple):
            return entries
        return [
            {"kind": "python", "factory": x}
            if not isinstance(x, BaseEntry) and (callable(x) or hasattr(x, "log_density"))
            else x
            for x in entries
        ]
