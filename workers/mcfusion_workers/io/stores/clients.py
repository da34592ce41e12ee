"""Arrow's clients for object stores, set up from this node's environment and never from a job.

Left alone, each would ask a cloud metadata address for credentials. Here they may do so only where
the operator has set `MCFUSION_INSTANCE_CREDENTIALS`.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pyarrow.fs

from mcfusion_core.errors import FusionError
from mcfusion_workers.io.stores.settings import INSTANCE_CREDENTIALS, overridden, store_settings

_SECRET = re.compile("KEY|SECRET|TOKEN|PASSWORD|CONNECTION_STRING")
_NO_AWS_METADATA = {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": None,
    "AWS_CONTAINER_CREDENTIALS_FULL_URI": None,
}
_CONNECT_SECONDS = 10
_STALL_SECONDS = 60
# The waits double from 50 ms, so these take 25 s in all.
_S3_ATTEMPTS = 11
_MAYBE_WRONG_REGION = re.compile(r"HTTP status (301|307|400)")
_BUCKET_REGION = re.compile(r"the bucket is located in '([a-z0-9-]+)'\.$")
_lock = threading.Lock()
_regions: dict[str, str] = {}
"""Of the S3 buckets that were found outside the configured one."""


def client(scheme: str, bucket: str = "") -> Any:
    """A `pyarrow.fs.FileSystem`, which is kept for as long as the settings stay the same."""
    with _lock:
        region = {"AWS_REGION": _regions[bucket]} if bucket in _regions else {}
        return _client(scheme, frozenset((store_settings() | region).items()))


def in_its_region(url: str, operation: Callable[[Any, str], Any]) -> Any:
    """Call it with a client and the URL's path, and again if S3 says that the region is wrong.

    Arrow's `resolve_s3_region` would ask Amazon, whatever the operator's endpoint.
    """
    scheme, _, path = url.partition("://")
    bucket = path.partition("/")[0]
    first = client(scheme, bucket)
    try:
        return operation(first, path)
    except OSError as error:
        if not _MAYBE_WRONG_REGION.search(str(error)) or not (region := _region_of(first, path)):
            raise
    _regions[bucket] = region
    return operation(client(scheme, bucket), path)


def _region_of(filesystem: Any, path: str) -> str | None:
    """Arrow passes the store's hint on only when a HEAD request fails."""
    try:
        filesystem.get_file_info(path)
    except OSError as error:
        if hint := _BUCKET_REGION.search(str(error)):
            return hint[1]
    return None


def without_secrets(message: str) -> str:
    """A client's error may quote a key, or a URL with its signature."""
    message = re.sub(r"(https?://)(?:[^/\s]*@)?([^\s?]*)(\?\S*)?", r"\1\2", message)
    for name, value in store_settings().items():
        if _SECRET.search(name):
            message = message.replace(value, f"<{name}>")
    return message


@lru_cache(maxsize=8)
def _client(scheme: str, items: frozenset[tuple[str, str]]) -> Any:
    settings = dict(items)
    may_ask = settings.get(INSTANCE_CREDENTIALS, "").lower() in ("1", "true", "yes")
    return CLIENTS[scheme](settings, may_ask)


def _s3(settings: Mapping[str, str], may_ask: bool) -> Any:
    endpoint = settings.get("AWS_ENDPOINT_URL_S3") or settings.get("AWS_ENDPOINT_URL")
    attempts = settings.get("AWS_MAX_ATTEMPTS", str(_S3_ATTEMPTS)).strip()
    if not re.fullmatch(r"[1-9][0-9]{0,3}", attempts):
        raise FusionError("AWS_MAX_ATTEMPTS is not a number of tries; set it to 1 or more")
    # The SDK chooses its sources of credentials as the client is made.
    with overridden({} if may_ask else _NO_AWS_METADATA):
        return pyarrow.fs.S3FileSystem(
            region=settings.get("AWS_REGION") or settings.get("AWS_DEFAULT_REGION"),
            endpoint_override=endpoint,
            connect_timeout=_CONNECT_SECONDS,
            request_timeout=_STALL_SECONDS,
            # Despite its argument's name, this strategy counts only the retries.
            retry_strategy=pyarrow.fs.AwsDefaultS3RetryStrategy(int(attempts) - 1),
        )


def _google(settings: Mapping[str, str], may_ask: bool) -> Any:
    # Google's library tries these two files, and then the metadata address.
    login = Path.home() / ".config/gcloud/application_default_credentials.json"
    has_file = "GOOGLE_APPLICATION_CREDENTIALS" in settings or login.is_file()
    options = {}
    if emulator := settings.get("STORAGE_EMULATOR_HOST"):
        scheme, authority = _scheme_and_authority(emulator)
        options = {"scheme": scheme, "endpoint_override": authority}
    return pyarrow.fs.GcsFileSystem(
        anonymous=not (has_file or may_ask),
        retry_time_limit=timedelta(seconds=_STALL_SECONDS),
        **options,
    )


def _azure(settings: Mapping[str, str], may_ask: bool) -> Any:
    principal = {
        key: settings.get(f"AZURE_{key.upper()}")
        for key in ("tenant_id", "client_id", "client_secret")
    }
    options: dict[str, Any] = {}
    if key := settings.get("AZURE_STORAGE_KEY"):
        options = {"account_key": key}
    elif token := settings.get("AZURE_STORAGE_SAS_TOKEN"):
        options = {"sas_token": "?" + token.removeprefix("?")}
    elif all(principal.values()):
        options = dict(principal)
    if "AZURE_STORAGE_ACCOUNT" not in settings or not (options or may_ask):
        raise FusionError(
            "Azure is not set up on this node; set AZURE_STORAGE_ACCOUNT, and AZURE_STORAGE_KEY, "
            f"AZURE_STORAGE_SAS_TOKEN or {INSTANCE_CREDENTIALS}"
        )
    account = settings["AZURE_STORAGE_ACCOUNT"]
    if endpoint := settings.get("AZURE_STORAGE_ENDPOINT"):
        options |= _azure_endpoint(endpoint, account)
    return pyarrow.fs.AzureFileSystem(account, **options)


def _azure_endpoint(endpoint: str, account: str) -> dict[str, str]:
    """Arrow puts the account before an authority that starts with a dot, and after any other."""
    scheme, authority = _scheme_and_authority(endpoint)
    authority = re.sub(rf"(?i)^({re.escape(account)}\.|(?=(blob|dfs)\.core\.))", ".", authority)
    if authority.startswith(".") and "://" not in endpoint:
        scheme = "https"
    options = {}
    for service in ("blob", "dfs"):
        host = re.sub(r"^(\.|\..*?\.)(blob|dfs)\.", rf"\1{service}.", authority)
        options[f"{service}_storage_scheme"] = scheme
        options[f"{service}_storage_authority"] = host
    return options


CLIENTS = {"s3": _s3, "s3a": _s3, "gs": _google, "az": _azure}
"""By a URL's scheme. Spark writes S3's as `s3a`."""


def _scheme_and_authority(endpoint: str) -> tuple[str, str]:
    parts = urlsplit(endpoint if "://" in endpoint else f"http://{endpoint}")
    return parts.scheme, parts.netloc
