"""What a kind of entry must provide in order to become sub-posteriors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mcfusion_core.job.entries import BaseEntry
from mcfusion_core.job.schema import Job
from mcfusion_core.model.specification import Specification
from mcfusion_core.runtime.executor import Executor
from mcfusion_workers.io.access import Access

E = TypeVar("E", bound=BaseEntry)
Build = Callable[[], Any]


@dataclass
class Loader(ABC, Generic[E]):
    """Runs at the coordinator, so it reaches files only through tasks."""

    job: Job
    executor: Executor
    access: Access
    specification: Specification

    @classmethod
    def preload(cls) -> None:
        """Import what would otherwise wait until a job names it, so that its kernels are loaded."""
        return

    @abstractmethod
    def survey(self, index: int, entry: E) -> list[Build]:
        """A picklable call for each of the entry's sub-posteriors, which its owner will make."""

    def settle(self, entries: Mapping[int, E]) -> None:
        """Let this kind's owners, given with their entries, agree on what they must share.

        It adds what they share to the `specification`. Afterwards each holds a `BaseSubPosterior`,
        or is a `RowOwner` whose description is there too.
        """
