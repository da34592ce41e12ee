"""From a job's entries to sub-posteriors in their owners' hands."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.entries import Entry
from mcfusion_core.job.schema import Job
from mcfusion_core.limits import MAX_SUB_POSTERIORS
from mcfusion_core.model.specification import Specification
from mcfusion_core.model.subposterior import BaseSubPosterior, Description, describe
from mcfusion_core.runtime.executor import Executor, Task
from mcfusion_workers.io.access import Access
from mcfusion_workers.kinds.loader import Build, Loader

# Imported on demand, so that a job pays only for the libraries of its own kinds. Kinds settle in
# this order: a distribution may take its parameter's name from any of the others.
LOADERS = {
    "regression": "mcfusion_workers.kinds.regression.loader:RegressionLoader",
    "studies": "mcfusion_workers.kinds.studies.loader:StudiesLoader",
    "draws": "mcfusion_workers.kinds.draws.loader:DrawsLoader",
    "python": "mcfusion_workers.kinds.python.loader:PythonLoader",
    "density": "mcfusion_workers.kinds.density:DensityLoader",
    "distribution": "mcfusion_workers.kinds.distribution:DistributionLoader",
}


GROUPS = "groups"
"""Counts among a job's kinds if it may have group effects, whose kernels are slow to compile."""


def kinds_of(job: Job) -> set[str]:
    kinds: set[str] = {entry.kind for entry in job.sub_posteriors}
    return kinds | {GROUPS} if any(map(_may_have_groups, job.sub_posteriors)) else kinds


def _may_have_groups(entry: Entry) -> bool:
    if entry.kind == "studies":
        # Only counts are integrated, and a table's columns can make them counts unannounced.
        return entry.effect == "random" and entry.estimate is None
    return entry.kind == "regression" and "|" in entry.formula


def loader_of(kind: str) -> type[Loader[Any]]:
    module, name = LOADERS[kind].split(":")
    loader: type[Loader[Any]] = getattr(import_module(module), name)
    return loader


def load(job: Job, executor: Executor, access: Access | None = None) -> Specification:
    kinds, specification = kinds_of(job), Specification()
    loaders = {
        kind: loader_of(kind)(job, executor, access or Access(), specification)
        for kind in LOADERS
        if kind in kinds
    }
    entries, builds = [], []
    for index, entry in enumerate(job.sub_posteriors):
        pieces = loaders[entry.kind].survey(index, entry)
        builds += pieces
        entries += [entry] * len(pieces)
        if len(builds) > MAX_SUB_POSTERIORS:
            raise InvalidInput(
                f"the job has more than {MAX_SUB_POSTERIORS:,} sub-posteriors, which is the "
                "limit; use fewer shards or copies",
                f"sub_posteriors[{index}]",
            )
    executor.place([entry.resources for entry in entries])
    executor.run([Task(owner, _install, owner, build) for owner, build in enumerate(builds)])
    for kind, loader in loaders.items():
        owners = {owner: entry for owner, entry in enumerate(entries) if entry.kind == kind}
        loader.settle(owners)
        silent = [owner for owner in owners if owner not in specification.descriptions]
        described = executor.run([Task(owner, _describe, owner) for owner in silent])
        specification.descriptions.update(zip(silent, described, strict=True))
    return specification


def _install(executor: Executor, owner: int, build: Build) -> None:
    executor.hold(owner, build())


def _describe(executor: Executor, owner: int) -> Description:
    return describe(executor.owned(owner, BaseSubPosterior))
