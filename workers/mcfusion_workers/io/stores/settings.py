"""Environment variables: those that set up the clients of object stores, and changing any."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

INSTANCE_CREDENTIALS = "MCFUSION_INSTANCE_CREDENTIALS"
_PREFIXES = ("AWS_", "AZURE_", "GOOGLE_", "STORAGE_EMULATOR_", INSTANCE_CREDENTIALS)


def store_settings() -> dict[str, str]:
    return {name: text for name, text in os.environ.items() if name.startswith(_PREFIXES) and text}


def adopt_store_settings(settings: Mapping[str, str]) -> None:
    """Set these, and unset the others."""
    _update(dict.fromkeys(store_settings()) | dict(settings))


@contextmanager
def overridden(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Set variables only within the block, since the process may be the user's. None unsets one."""
    before = {name: os.environ.get(name) for name in variables}
    _update(variables)
    try:
        yield
    finally:
        _update(before)


def _update(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
