"""A site's outbound calls to a server, which it does not trust."""

from __future__ import annotations

import re
import ssl
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
from pydantic_core import from_json

from mcfusion.loopback import is_loopback
from mcfusion.site.inbox import ROUTES, Inbox, OpenRequest
from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.text import quoted, shown
from mcfusion_workers.sites.messages import RequestMessage

TOKEN_VARIABLE = "MCFUSION_SITE_TOKEN"
_TIMEOUT = httpx.Timeout(90, connect=10)
_MAX_ANSWER_SECONDS = 900
# Of any answer but a request.
_MAX_ANSWER_BYTES = 2**18


class Away(FusionError):
    """The server cannot answer now, but may later."""


class TokenRefused(FusionError):
    """No later call will succeed."""


class Link:
    def __init__(
        self,
        url: str,
        token: str,
        ca: Path | None = None,
        proxy: str | None = None,
        allow_http: bool = False,
    ) -> None:
        """Without `proxy`, the usual variables such as HTTPS_PROXY apply, except to loopback."""
        base = _address(url, "URL")
        local = proxy is None and is_loopback(base.host)
        if base.scheme == "http" and not (local or allow_http):
            raise InvalidInput(
                "plain HTTP would show the token and the replies to the network; use https://, or "
                "add --allow-http on a network that you trust",
                "URL",
            )
        if base.userinfo:
            raise InvalidInput(f"must hold no password; put the token in {TOKEN_VARIABLE}", "URL")
        if not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise InvalidInput(
                "must hold the token that the server's operator got on enrolling this site",
                TOKEN_VARIABLE,
            )
        self.server, verify = base.netloc.decode(), _trusting(ca) if ca else True
        self._http = httpx.Client(
            base_url=base,
            headers={"Authorization": f"Bearer {token}", "Accept-Encoding": "identity"},
            timeout=_TIMEOUT,
            follow_redirects=False,
            verify=verify,
            proxy=None if proxy is None else _address(proxy, "--proxy"),
            # Given a transport, httpx ignores the proxy variables.
            transport=httpx.HTTPTransport(verify=verify) if local else None,
        )

    def close(self) -> None:
        self._http.close()

    def inbox(self, seen: str | None, wait: float) -> Inbox:
        """If it is still as last `seen`, the server waits that many seconds for a change."""
        answer = self._call("GET", "requests", params={"seen": seen or "", "wait": wait})
        try:
            return Inbox.model_validate_json(answer)
        except ValueError:
            raise FusionError(f"{self.server} does not answer as mcfusion; check the URL") from None

    def fetch(self, request: OpenRequest) -> bytes:
        route = f"requests/{request.job}/{request.round}"
        return self._call("GET", route, RequestMessage.max_bytes)

    def send(self, request: OpenRequest, reply: bytes) -> None:
        route, kind = f"replies/{request.job}/{request.round}", {"Content-Type": "application/json"}
        self._call("POST", route, content=reply, headers=kind)

    def _call(self, method: str, route: str, limit: int = _MAX_ANSWER_BYTES, **call: Any) -> bytes:
        try:
            with self._http.stream(method, ROUTES + route, **call) as response:
                if response.is_success:
                    return self._body(response, limit)
                raise self._failure(response)
        except httpx.RequestError as error:
            reason = shown(error, 160) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in reason:
                raise FusionError(
                    f"the certificate of {self.server} cannot be trusted ({reason}); check the "
                    "URL, or name the authority that signed it with --ca"
                ) from None
            raise Away(f"cannot reach {self.server} ({reason})") from None

    def _body(self, response: httpx.Response, limit: int) -> bytes:
        """It is never decompressed, since a small body could then fill the memory."""
        body, deadline = bytearray(), time.monotonic() + _MAX_ANSWER_SECONDS
        for chunk in response.iter_raw():
            body += chunk
            if len(body) > limit:
                raise FusionError(f"{self.server} sent more than the limit of {limit:,} bytes")
            if time.monotonic() > deadline:
                raise Away(f"{self.server} is too slow to answer")
        return bytes(body)

    def _failure(self, response: httpx.Response) -> FusionError:
        status, words = response.status_code, "check the URL"
        if status == httpx.codes.UNAUTHORIZED:
            return TokenRefused(
                f"{self.server} does not accept this token, which is wrong or has been revoked; "
                "ask its operator to enrol the site again",
                TOKEN_VARIABLE,
            )
        if response.is_redirect:
            return FusionError(f"{self.server} redirects, which a site never follows; {words}")
        with suppress(FusionError, ValueError, LookupError, TypeError):
            words = shown(from_json(self._body(response, 10_000))["error"]["message"], 300)
        passing = response.is_server_error or status == httpx.codes.TOO_MANY_REQUESTS
        return (Away if passing else FusionError)(f"{self.server} answered {status} ({words})")


def _address(url: str, field: str) -> httpx.URL:
    with suppress(httpx.InvalidURL):
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and (parsed.port or 0) < 2**16:
            return parsed
    raise InvalidInput("must start with https:// or http://, and name a host", field)


def _trusting(ca: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca)
    except OSError:
        raise InvalidInput(
            f"{quoted(ca)} is not a readable certificate; give one in PEM format", "--ca"
        ) from None
