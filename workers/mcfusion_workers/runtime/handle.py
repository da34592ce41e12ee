"""What the processes of a job know of each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mcfusion_core.runtime.executor import Resources


@dataclass(frozen=True)
class WorkerHandle:
    """A worker's Ray actor handle, with what is needed to choose its tasks."""

    actor: Any
    node: str
    """Ray's id of its node."""
    resources: Resources
    """Those of its node."""
    has_cpu: bool
    """False for a worker that only reads its node's files, and is given no other work."""


class Lost(BaseException):
    """A process or node of the job has gone: the one failure that a job recovers from.

    It is no `Exception`, so that code which explains a user's errors cannot mistake it for one.
    """


class Hung(Lost):
    """The process is still there, but no longer runs."""


def satisfies(offered: Resources, wanted: Resources) -> bool:
    return all(offered.get(name, 0) >= amount for name, amount in wanted.items())
