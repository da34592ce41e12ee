"""From a job's entries to sub-posteriors in their owners' hands."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import BaseEntry, Entry
from mcfusion_core.job.schema import Job
from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_core.runtime.requests import RowOwner
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData

# The model needs SymPy and Numba. A driver imports this module before Ray starts, and has no use
# for either.
if TYPE_CHECKING:
    from mcfusion_core.model.specification import Specification
    from mcfusion_core.model.subposterior import BaseSubPosterior, Description

E = TypeVar("E", bound=BaseEntry)
P = TypeVar("P")
R = TypeVar("R")
Build = Callable[[], "BaseSubPosterior | RowOwner"]
"""It is pickled, and called at an owner."""
# Imported on demand, so that a job pays only for the libraries of its own kinds. Kinds settle in
# this order: a distribution may take its parameter's name from any of the others.
LOADERS = {
    "regression": "mcfusion_workers.kinds.regression.loader:RegressionLoader",
    "likelihood": "mcfusion_workers.kinds.likelihood.loader:LikelihoodLoader",
    "studies": "mcfusion_workers.kinds.studies.loader:StudiesLoader",
    "draws": "mcfusion_workers.kinds.draws.loader:DrawsLoader",
    "python": "mcfusion_workers.kinds.python.loader:PythonLoader",
    "numpyro": "mcfusion_workers.kinds.probabilistic.loader:ProbabilisticLoader",
    "pymc": "mcfusion_workers.kinds.probabilistic.loader:ProbabilisticLoader",
    "density": "mcfusion_workers.kinds.closed_form:DensityLoader",
    "distribution": "mcfusion_workers.kinds.distribution:DistributionLoader",
}


GROUPS = "groups"
"""Counts among a job's kinds if it may have group effects, whose kernels are slow to compile."""


@dataclass
class Loader(ABC, Generic[E, P]):
    """One for each kind of entry. It runs at the coordinator, and reaches files through tasks."""

    job: Job
    executor: Executor
    access: Access
    specification: Specification

    @classmethod
    def preload(cls) -> None:
        """Import what would otherwise wait until a job names it, so that its kernels are loaded."""
        return

    @abstractmethod
    def survey(self, index: int, entry: E) -> list[P]:
        """An item for each of the entry's sub-posteriors. No owner has been chosen yet."""

    @abstractmethod
    def settle(self, surveyed: Mapping[int, P]) -> None:
        """Given this kind's items by owner, make each owner hold its sub-posterior.

        Their descriptions, and whatever they share, go into the `specification`.
        """

    def beside_data(self, entry: E, call: Callable[[], R]) -> R:
        """The call's result, where the entry's files are. Data frames are here already."""
        if EntryData.of(entry).travels_with_job:
            return call()
        return self.executor.run([Task(entry.resources, _call, call)])[0]

    def install(self, builds: Mapping[int, Build]) -> None:
        """Each owner makes its call and holds the result. A `RowOwner` is not described yet."""
        tasks = [Task(owner, _install, owner, build) for owner, build in builds.items()]
        described = zip(builds, self.executor.run(tasks), strict=True)
        self.specification.descriptions |= {owner: one for owner, one in described if one}


def _call(executor: Executor, call: Callable[[], R]) -> R:
    return call()


def _install(executor: Executor, owner: int, build: Build) -> Description | None:
    from mcfusion_core.model.subposterior import describe

    executor.hold(owner, held := build())
    return None if isinstance(held, RowOwner) else describe(held)


def kinds_of(job: Job) -> set[str]:
    kinds: set[str] = {entry.kind for entry in job.sub_posteriors}
    return kinds | {GROUPS} if any(map(_may_have_groups, job.sub_posteriors)) else kinds


def _may_have_groups(entry: Entry) -> bool:
    if entry.kind == "studies":
        # Only counts are integrated, and a table's columns can make them counts unannounced.
        return entry.effect == "random" and entry.estimate is None
    return entry.kind == "regression" and "|" in entry.formula


def loader_of(kind: str) -> type[Loader[Any, Any]]:
    module, name = LOADERS[kind].split(":")
    loader: type[Loader[Any, Any]] = getattr(import_module(module), name)
    return loader


def load(job: Job, executor: Executor, access: Access | None = None) -> Specification:
    from mcfusion_core.model.specification import Specification

    kinds, specification = kinds_of(job), Specification()
    # Several kinds may share one loader.
    loaders = {
        LOADERS[kind]: loader_of(kind)(job, executor, access or Access(), specification)
        for kind in LOADERS
        if kind in kinds
    }
    entries: list[Entry] = []
    surveyed: dict[str, dict[int, Any]] = {name: {} for name in loaders}
    for index, entry in enumerate(job.sub_posteriors):
        items = loaders[LOADERS[entry.kind]].survey(index, entry)
        surveyed[LOADERS[entry.kind]].update(enumerate(items, len(entries)))
        entries += [entry] * len(items)
        if len(entries) > MAX_SUB_POSTERIORS:
            raise InvalidInput(
                f"the job has more than {MAX_SUB_POSTERIORS:,} sub-posteriors, which is the "
                "limit; use fewer shards or copies",
                f"sub_posteriors[{index}]",
            )
    executor.place([entry.resources for entry in entries])
    for name, loader in loaders.items():
        loader.settle(surveyed[name])
    return specification
