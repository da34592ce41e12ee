"""What a server tells a site that dials in. The site checks it, since it trusts no server."""

from __future__ import annotations

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from mcfusion_core.job.fields import SiteName
from mcfusion_core.limits import MAX_ROUNDS

ROUTES = "/v1/site/"
"""A site's token opens what is below this, and no other token does."""
MAX_OPEN_REQUESTS = 1_000

HexId = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


class OpenRequest(BaseModel):
    model_config = ConfigDict(frozen=True)

    job: HexId
    round: Annotated[int, Field(ge=1, le=MAX_ROUNDS)]


class Inbox(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    site: SiteName
    """Whose token was sent."""
    requests: list[OpenRequest] = Field(max_length=MAX_OPEN_REQUESTS)
    """Those that have no reply yet, oldest job first."""
    version: HexId
    """Send it back as `seen`, to wait until the list changes."""
