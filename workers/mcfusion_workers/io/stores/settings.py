"""The environment variables that set the clients of object stores up."""

from __future__ import annotations

import os
from collections.abc import Mapping

INSTANCE_CREDENTIALS = "MCFUSION_INSTANCE_CREDENTIALS"
_PREFIXES = ("AWS_", "AZURE_", "GOOGLE_", "STORAGE_EMULATOR_", INSTANCE_CREDENTIALS)


def store_settings() -> dict[str, str]:
    return {name: text for name, text in os.environ.items() if name.startswith(_PREFIXES) and text}


def adopt_store_settings(settings: Mapping[str, str]) -> None:
    """Have these and no others."""
    for name in store_settings().keys() - settings.keys():
        del os.environ[name]
    os.environ.update(settings)
