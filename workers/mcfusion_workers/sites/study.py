"""A study: what a site is asked to approve, and what every later request must fit."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Annotated

from pydantic import Field, JsonValue, PositiveInt
from pydantic_core import to_json

from mcfusion_core.job.analyses import Analyses
from mcfusion_core.job.fields import Name, Section, SiteName
from mcfusion_core.job.schema import Bounds, Job
from mcfusion_core.job.title import title_of
from mcfusion_core.limits import MAX_PARAMETERS, MAX_SUB_POSTERIORS

Digest = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
_EXACT_ROUNDS, _VALUE_ROUNDS = 16, 80
# A job with many draws sends its points in several rounds.
_POINTS_A_ROUND = 500_000


def digest(content: object) -> str:
    """Of plain data, however its file was laid out. Any other object counts as null."""
    return hashlib.sha256(to_json(content, fallback=lambda _: None)).hexdigest()


class Study(Section):
    nonce: Name
    """Tells apart two runs of one job."""
    title: Name
    entry: dict[str, JsonValue]
    """The job's entry that names this site."""
    parameters: dict[Name, Bounds] = Field(default_factory=dict, max_length=MAX_PARAMETERS)
    """The job's, if the entry is a typed likelihood."""
    sites: list[SiteName] = Field(max_length=MAX_SUB_POSTERIORS)
    """Of all entries."""
    other_entries: int
    """How many of the job's entries hold data that the analyst has."""
    values: bool
    """It asks for rounded log likelihoods, in place of coins."""
    analyses: Analyses = Analyses()
    rounds: PositiveInt
    points: PositiveInt

    @staticmethod
    def of(job: Job, index: int, nonce: str, values: bool) -> Study:
        """Of the entry at that position."""
        usual = (_VALUE_ROUNDS if values else _EXACT_ROUNDS) + job.site_points // _POINTS_A_ROUND
        return Study(
            nonce=nonce,
            title=title_of(job),
            entry=job.sub_posteriors[index].model_dump(mode="json", exclude_unset=True),
            parameters=job.parameters if job.sub_posteriors[index].kind == "likelihood" else {},
            sites=job.sites,
            other_entries=sum(not entry.site_names for entry in job.sub_posteriors),
            values=values,
            analyses=job.analyses,
            rounds=job.site_budget.rounds or usual,
            points=job.site_points,
        )

    @cached_property
    def id(self) -> str:
        """It changes with anything that the site approved."""
        return digest(self)[:24]
