"""Exact draws from a product of sub-posteriors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mcfusion.api import check, compare, describe, fuse, keep_warm
    from mcfusion.client import Client
    from mcfusion.protocol import SubPosterior
    from mcfusion.ranking import rank
    from mcfusion.result import Result
    from mcfusion_core.errors import FusionError, InvalidInput, WaitingForSites
    from mcfusion_core.job.schema import Job

    __version__: str

__all__ = [
    "Client",
    "FusionError",
    "InvalidInput",
    "Job",
    "Result",
    "SubPosterior",
    "WaitingForSites",
    "__version__",
    "check",
    "compare",
    "describe",
    "fuse",
    "keep_warm",
    "rank",
]

# Imported on first use, so that `mcfusion --help` and actors pay for none of them.
_HOMES = {
    "Client": "mcfusion.client",
    "FusionError": "mcfusion_core.errors",
    "InvalidInput": "mcfusion_core.errors",
    "Job": "mcfusion_core.job.schema",
    "Result": "mcfusion.result",
    "SubPosterior": "mcfusion.protocol",
    "WaitingForSites": "mcfusion_core.errors",
    "check": "mcfusion.api",
    "compare": "mcfusion.api",
    "describe": "mcfusion.api",
    "fuse": "mcfusion.api",
    "keep_warm": "mcfusion.api",
    "rank": "mcfusion.ranking",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("mcfusion")
    if name not in _HOMES:
        raise AttributeError(f"module 'mcfusion' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
