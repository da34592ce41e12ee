"""Enrolling sites, for the operator; and fetching requests and sending replies, for a site."""

from __future__ import annotations

import logging
import time
from typing import Annotated

from anyio import sleep, to_thread
from fastapi import APIRouter, Depends, Path, Query, Request, Response
from fastapi.security import HTTPBearer
from pydantic import ValidationError

from mcfusion.schemas import NewSite, SiteList, SiteToken
from mcfusion.service.guards import bearer_token, limited_body, unknown_site
from mcfusion.service.routes.common import TheService, api_router, errors, json_body, media
from mcfusion.site.inbox import ROUTES, Inbox
from mcfusion_core.errors import InvalidInput
from mcfusion_core.limits import MAX_ROUNDS
from mcfusion_core.text import quoted
from mcfusion_workers.sites.messages import ReplyMessage

log = logging.getLogger(__name__)

_MAX_ENROLMENT_BYTES = 4096
# Between a waiting call's looks at whether anything has changed.
_LOOK_SECONDS = 0.2

operator_router = api_router()
_token = HTTPBearer(auto_error=False, scheme_name="SiteToken", description="From POST /v1/sites")
site_router = APIRouter(
    prefix=ROUTES.rstrip("/"),
    dependencies=[Depends(_token)],
    responses=errors("unauthorized", "forbidden", "invalid_input", "rate_limited"),
)


@operator_router.post(
    "/sites",
    status_code=201,
    responses=errors("conflict", "too_large", "disk_full"),
    openapi_extra=json_body(NewSite.model_json_schema()),
)
async def enrol_site(service: TheService, request: Request) -> SiteToken:
    """Let a site dial in. Its token is shown only now."""
    chunks = limited_body(request, _MAX_ENROLMENT_BYTES, "send only the site's name")
    name = _name_in(b"".join([chunk async for chunk in chunks]))
    enrolled = await to_thread.run_sync(service.enrolment.enrol, name)
    log.info("enrolled the site %s", quoted(name))
    return enrolled


def _name_in(body: bytes) -> str:
    try:
        return NewSite.model_validate_json(body).name
    except ValidationError as failure:
        error = failure.errors()[0]
    if error["type"] == "value_error":
        raise InvalidInput(error["msg"].removeprefix("Value error, "), "name")
    raise InvalidInput('the body must be JSON such as {"name": "leeds"}', "name")


@operator_router.get("/sites")
async def list_sites(service: TheService) -> SiteList:
    """The enrolled sites, and when each last called."""
    return SiteList(sites=service.enrolment.listing())


@operator_router.delete("/sites/{name}", status_code=204, responses=errors("not_found"))
def revoke_site(service: TheService, name: str) -> None:
    """End a site's token at once. Its jobs wait until it is enrolled again, or are cancelled."""
    service.enrolment.revoke(name)
    log.info("revoked the site %s", quoted(name))


async def _caller(service: TheService, request: Request) -> str:
    if (site := service.enrolment.site_with(bearer_token(request.headers))) is None:
        raise unknown_site()
    return site


Caller = Annotated[str, Depends(_caller)]
JobId = Annotated[str, Path(alias="id", pattern="^[0-9a-f]{16}$")]
Round = Annotated[int, Path(ge=1, le=MAX_ROUNDS)]


@site_router.get("/requests")
async def list_requests(
    service: TheService,
    request: Request,
    site: Caller,
    seen: Annotated[str | None, Query(description="The `version` of the last answer.")] = None,
    wait: Annotated[float, Query(ge=0, le=60, description="Seconds to wait for a change.")] = 0,
) -> Inbox:
    """The site's open requests. While they are as last `seen`, the answer waits."""
    deadline, revision = time.monotonic() + wait, None
    while True:
        if revision != service.store.revision:
            revision = service.store.revision
            inbox = await to_thread.run_sync(service.rounds.inbox, site, limiter=service.listing)
        if inbox.version != seen or time.monotonic() > deadline or service.runner.stopping.is_set():
            return inbox
        await sleep(_LOOK_SECONDS)
        # Its token may have been revoked meanwhile.
        await _caller(service, request)


@site_router.get(
    "/requests/{id}/{round}",
    response_class=Response,
    responses=errors("not_found") | media("As `NN.request.json`", "application/json"),
)
async def get_request(service: TheService, site: Caller, job_id: JobId, round: Round) -> Response:
    """One round's request to this site."""
    read = service.rounds.request
    content = await to_thread.run_sync(read, site, job_id, round, limiter=service.relaying)
    return Response(content, media_type="application/json")


@site_router.post(
    "/replies/{id}/{round}",
    status_code=204,
    responses=errors("not_found", "conflict", "too_large", "disk_full"),
    openapi_extra=json_body({"type": "object", "description": "As `NN.reply.json`"}),
)
async def send_reply(
    service: TheService, request: Request, site: Caller, job_id: JobId, round: Round
) -> None:
    """Answer or refuse a request. The same reply may be sent again, but no other."""
    with service.site_limits.sending(site):
        chunks = limited_body(request, ReplyMessage.max_bytes, "the study needs a smaller model")
        raw = b"".join([chunk async for chunk in chunks])
        await _caller(service, request)
        take = service.rounds.take_reply
        await to_thread.run_sync(take, site, job_id, round, raw, limiter=service.relaying)
