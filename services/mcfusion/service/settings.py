"""What an operator can set. Each field is also the variable `MCFUSION_<FIELD>`."""

from __future__ import annotations

import re
import ssl
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ByteSize, Field, SecretStr, ValidationError, field_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from mcfusion.loopback import is_loopback
from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.schema import Job
from mcfusion_core.text import quoted
from mcfusion_workers.io.access import split_prefixes

_QUICK_SECONDS = 30.0
_ANY_CASE = BeforeValidator(str.lower)


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="MCFUSION_", env_ignore_empty=True, allow_inf_nan=False
    )

    host: str = "127.0.0.1"
    port: int = Field(default=8000, ge=0, le=65535)
    token: SecretStr | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    state: Path = Path("mcfusion-state")
    data_root: Path | None = None
    address: str | None = None
    modules: Annotated[frozenset[str], NoDecode] = frozenset()
    url_prefixes: Annotated[tuple[str, ...], NoDecode] = ()
    max_running: int = Field(default=2, ge=1)
    max_queued: int = Field(default=1000, ge=0)
    quick_seconds: float | None = Field(default=None, ge=0)
    max_seconds: float | None = Field(default=None, gt=0)
    max_checking: int = Field(default=2, ge=1)
    check_seconds: float = Field(default=8, ge=0)
    max_upload_bytes: ByteSize = ByteSize(2**30)
    upload_quota_bytes: ByteSize = ByteSize(20 * 2**30)
    site_calls_per_minute: int = Field(default=1200, ge=1)
    keep_jobs_days: float | None = Field(default=None, gt=0, le=36_500)
    keep_uploads_days: float | None = Field(default=None, gt=0, le=36_500)
    cluster_grace_seconds: float = Field(default=30, ge=2)
    log_level: Annotated[Literal["debug", "info", "warning", "error"], _ANY_CASE] = "info"
    log_format: Annotated[Literal["text", "json"], _ANY_CASE] = "text"

    @field_validator("modules", mode="before")
    @classmethod
    def _split(cls, value: Any) -> Any:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("url_prefixes", mode="before")
    @classmethod
    def _urls(cls, value: Any) -> Any:
        return split_prefixes(value) if isinstance(value, str) else value

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, value: SecretStr | None) -> SecretStr | None:
        if value is None:
            return None
        token = value.get_secret_value().strip()
        if not re.fullmatch(r"[!-~]+", token):
            raise ValueError("must be printable ASCII with no spaces; choose another")
        return SecretStr(token)

    @property
    def scheme(self) -> str:
        return "https" if self.tls_cert else "http"

    @property
    def state_folder(self) -> Path:
        return self.state.expanduser().resolve()

    @property
    def data_folder(self) -> Path:
        return (self.data_root or self.state / "data").expanduser().resolve()

    @property
    def quick_limit(self) -> float:
        """An operator who asks for one job at a time gets no extra slot by default."""
        if self.quick_seconds is not None:
            return self.quick_seconds
        return _QUICK_SECONDS if self.max_running > 1 else 0

    def within_limit(self, job: Job) -> Job:
        if self.max_seconds is None or job.max_seconds <= self.max_seconds:
            return job
        return job.model_copy(update={"max_seconds": self.max_seconds})

    def conceal(self, message: str) -> str:
        """The message without this machine's paths, which are no business of a client's."""
        message = message.replace(f"{self.data_folder}/", "") if self.data_folder.name else message
        state = re.escape(str(self.state_folder))
        return re.sub(rf"(?<![\w/.]){state}\b(/[\w/.-]*\w)?", "the state folder", message)


def read_settings(**options: Any) -> Settings:
    """The environment, overridden by those of the options that are not None."""
    try:
        settings = Settings(**{key: value for key, value in options.items() if value is not None})
    except ValidationError as failure:
        error = failure.errors()[0]
        name = str(error["loc"][0])
        given = options.get(name) is not None
        message = error["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InvalidInput(message, f"--{name}" if given else f"MCFUSION_{name.upper()}") from None
    if settings.token is None and not is_loopback(settings.host):
        raise InvalidInput(
            f"{quoted(settings.host)} is beyond loopback, where anyone could run jobs; set "
            "MCFUSION_TOKEN to a long random secret, or listen on 127.0.0.1",
            "--host",
        )
    if settings.data_root is not None and not settings.data_folder.is_dir():
        raise InvalidInput(f"{quoted(settings.data_root)} is not a folder; make it", "--data-root")
    _check_certificate(settings)
    return settings


def _check_certificate(settings: Settings) -> None:
    if settings.tls_cert is None:
        if settings.tls_key is not None:
            raise InvalidInput("needs its certificate; give `--tls-cert` too", "--tls-key")
        return
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise InvalidInput(
            f"cannot load the certificate and its key ({error.strerror}); give both in PEM "
            "format, the key as `--tls-key` and with no passphrase",
            "--tls-cert",
        ) from None
