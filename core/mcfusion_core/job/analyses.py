"""The job's `analyses`: what a paper needs besides the coefficients."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, StrictBool

from mcfusion_core.job.entries import RegressionPrior
from mcfusion_core.job.fields import Name, Positive, Section

_MOST = 100


class Describe(Section):
    by: Name | None = None
    """A column whose levels are described side by side."""


class SurvivalTimes(Section):
    times: Annotated[list[Positive], Field(min_length=1, max_length=_MOST)]
    by: Name | None = None
    """A column whose levels each get a curve."""


class Effect(Section):
    of: Name
    """The column that is set to each of its values in every row."""
    by: Name | None = None
    """A column within whose levels the rows are averaged."""


def _switch(value: Any) -> Any:
    return ({} if value else None) if isinstance(value, bool) else value


class Analyses(Section):
    describe: Annotated[
        Describe | None, BeforeValidator(_switch, json_schema_input_type=Describe | bool | None)
    ] = None
    """Table 1, for each site and pooled."""
    survival: SurvivalTimes | None = None
    """Observed and fitted curves at these times."""
    effects: list[Effect] = Field(default_factory=list, max_length=_MOST)
    """Average outcomes, with their differences and ratios."""
    loo: StrictBool = False
    """Leave-one-out cross-validation."""
    validation: StrictBool = False
    """Each site, predicted by the answer without it."""
    priors: dict[Name, RegressionPrior] = Field(default_factory=dict, max_length=_MOST)
    """The estimates under each of these priors too."""

    @property
    def by_columns(self) -> list[str]:
        """Those whose levels divide the rows. The formula need not use them."""
        asked = (self.describe, self.survival, *self.effects)
        return [*dict.fromkeys(one.by for one in asked if one and one.by)]

    @property
    def columns(self) -> list[str]:
        """Those that the analyses name."""
        return [*dict.fromkeys([*self.by_columns, *(one.of for one in self.effects)])]
