"""Who may ask, how much they may send, and what a browser may do with the answers."""

from __future__ import annotations

import re
import time
from collections.abc import AsyncGenerator
from dataclasses import dataclass
from hashlib import sha256
from hmac import compare_digest

from fastapi import Request
from pydantic import ByteSize
from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mcfusion.loopback import is_loopback
from mcfusion.service.context import Service
from mcfusion.service.faults import Refusal
from mcfusion.service.monitoring import observe_request
from mcfusion.service.sites.enrolment import TOKEN_PREFIX
from mcfusion.site.inbox import ROUTES

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:]+)\]|(?P<name>[^:]+))(?::[0-9]{1,5})?", re.IGNORECASE)
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
    "font-src 'self' data:; frame-src 'self' blob:; object-src 'none'; base-uri 'none'; "
    "form-action 'self'; frame-ancestors 'self'"
)
# The OpenAPI page starts from an inline script, and holds no text of a user's.
_DOCS_POLICY = f"{_POLICY}; script-src 'self' 'unsafe-inline'"
# A report is full of users' text, and needs no script.
REPORT_POLICY = f"{_POLICY}; script-src 'none'"


@dataclass
class Guards:
    """ASGI middleware. It guards and counts each request, so a new route cannot forget to."""

    app: ASGIApp
    service: Service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start = time.perf_counter()

        async def send_secured(message: Message) -> None:
            if message["type"] == "http.response.start":
                observe_request(scope, message["status"], time.perf_counter() - start)
                headers = MutableHeaders(scope=message)
                for name, value in _security_headers(scope["path"]).items():
                    headers.setdefault(name, value)
            await send(message)

        app = self.app
        try:
            self._check(scope["path"], Headers(scope=scope))
        except Refusal as refusal:
            app = refusal.response()
        await app(scope, receive, send_secured)

    def _check(self, path: str, headers: Headers) -> None:
        settings, token = self.service.settings, bearer_token(headers)
        if settings.token is None and (refusal := _from_elsewhere(headers, settings.scheme)):
            raise refusal
        if path.startswith(ROUTES):
            if (site := self.service.enrolment.site_with(token)) is None:
                raise unknown_site()
            self.service.site_limits.count_call(site)
        elif settings.token and _are_equal(token, settings.token.get_secret_value()):
            return
        elif token.startswith(TOKEN_PREFIX):
            raise _unauthorized("a site's token opens only that site's messages")
        elif settings.token and _is_api(path):
            raise _unauthorized(
                "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`, or set "
                "MCFUSION_TOKEN for the client"
            )


def unknown_site() -> Refusal:
    return _unauthorized("this needs the token of an enrolled site; POST /v1/sites gives one")


def _unauthorized(message: str) -> Refusal:
    return Refusal("unauthorized", message, "Authorization", {"WWW-Authenticate": "Bearer"})


def _is_api(path: str) -> bool:
    return path.startswith("/v1")


def bearer_token(headers: Headers) -> str:
    scheme, _, given = headers.get("authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""


def _are_equal(given: str, token: str) -> bool:
    # Digests have one length, so the time taken does not even tell the token's.
    return compare_digest(*(sha256(text.encode()).digest() for text in (given, token)))


def _from_elsewhere(headers: Headers, scheme: str) -> Refusal | None:
    """With no token, a page of any site that is open in a local browser could reach us."""
    host = headers.get("host", "")
    parts = _HOST.fullmatch(host)
    if not parts or not is_loopback(parts["ipv6"] or parts["name"]):
        return Refusal(
            "forbidden",
            "with no token this server answers only as localhost; use that, or set MCFUSION_TOKEN",
            "Host",
        )
    if any(origin.lower() != f"{scheme}://{host.lower()}" for origin in headers.getlist("origin")):
        return Refusal(
            "forbidden", "requests from other sites are refused; use this server's page", "Origin"
        )
    return None


def _security_headers(path: str) -> dict[str, str]:
    return {
        "Content-Security-Policy": _DOCS_POLICY if path == "/docs" else _POLICY,
        "Cache-Control": "no-store" if _is_api(path) else "no-cache",
        "Cross-Origin-Resource-Policy": "same-origin",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
        "X-Frame-Options": "SAMEORIGIN",
    }


async def limited_body(request: Request, limit: int, cure: str) -> AsyncGenerator[bytes, None]:
    """The body as it arrives. Bytes are counted, since a chunked one declares no length."""
    size = ByteSize(limit).human_readable(separator=" ")
    too_large = Refusal("too_large", f"the request is larger than the limit of {size}; {cure}")
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    received = 0
    try:
        async for chunk in request.stream():
            received += len(chunk)
            if received > limit:
                raise too_large
            yield chunk
    except ClientDisconnect:
        raise Refusal("bad_request", "the request was cut short; send it again") from None
