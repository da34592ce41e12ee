"""Each copy as a problem of its own, so that no method needs to know of the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from mcfusion_core.job.schema import Job
from mcfusion_core.model.assembly import assemble
from mcfusion_core.model.problem import Problem
from mcfusion_core.model.specification import Specification
from mcfusion_core.runtime.events import Batch
from mcfusion_core.runtime.executor import Executor, H, Quota, R, Resources, Task
from mcfusion_core.runtime.requests import Request
from mcfusion_core.runtime.rounds import Outcome, Round

T = TypeVar("T")


def assemble_copies(job: Job, executor: Executor, specification: Specification) -> list[Problem]:
    """Each gets an equal share of the draws and of the time."""
    count, problems = specification.copy_count, []
    shares = {"draws": math.ceil(job.draws / count), "max_seconds": job.max_seconds / count}
    for copy in range(count):
        owners = [k for k in range(executor.size) if specification.copy_of.get(k, copy) == copy]
        renumbered = replace(
            specification,
            descriptions=_renumbered(specification.descriptions, owners),
            computed=_renumbered(specification.computed, owners),
            studies=_renumbered(specification.studies, owners),
            site_factors=_renumbered(specification.site_factors, owners),
        )
        problem = assemble(job, _SomeOwners(executor, owners), renumbered)
        stream = problem.stream.at("copy", copy)
        problems.append(replace(problem, job=job.model_copy(update=shares), stream=stream))
    return problems


def reported_problem(job: Job, copies: Sequence[Problem]) -> Problem:
    """The first copy's, with the whole job, and digests that notice a change in any copy."""
    descriptions = [
        replace(alike[0], digest="".join(one.digest for one in alike))
        for alike in zip(*(copy.descriptions for copy in copies), strict=True)
    ]
    return replace(copies[0], job=job, descriptions=descriptions, copies=copies)


def _renumbered(by_owner: Mapping[int, T], owners: Sequence[int]) -> dict[int, T]:
    return {k: by_owner[owner] for k, owner in enumerate(owners) if owner in by_owner}


class _SomeOwners(Executor):
    """These owners of another executor, numbered from zero. Its tasks see the same numbers."""

    def __init__(self, whole: Executor, owners: Sequence[int]) -> None:
        super().__init__()
        self._whole, self._owners = whole, owners
        self.size, self.cpus, self.window = len(owners), whole.cpus, whole.window

    def place(self, resources: Sequence[Resources]) -> None:
        raise TypeError("these owners are placed already")

    def share(self, value: R) -> R:
        return self._whole.share(value)

    def owned(self, index: int, interface: type[H]) -> H:
        return self._whole.owned(self._owners[index], interface)

    def exchange(self, questions: Sequence[tuple[int, Request[Any, R]]]) -> list[R]:
        return self._whole.exchange([(self._owners[k], request) for k, request in questions])

    def together(self, *calls: Callable[[], Any]) -> Any:
        return self._whole.together(*calls)

    def skip_round(self) -> None:
        self._whole.skip_round()

    def pipeline(
        self, batch: Callable[[Executor, H, int], Batch], shared: H, quota: Quota, worker_led: bool
    ) -> Iterator[Batch]:
        return self._whole.pipeline(partial(_among, self._owners, batch), shared, quota, worker_led)

    def _run(self, tasks: Sequence[Task[R]]) -> list[tuple[R, int]]:
        def for_whole(task: Task[R]) -> Task[R]:
            near = self._owners[task.near] if isinstance(task.near, int) else task.near
            function = partial(_among, self._owners, task.function)
            return Task(near, function, *task.args, **task.kwargs)

        return self._whole._run([*map(for_whole, tasks)])

    def _deliver(self, questions: Round) -> list[Outcome]:
        raise TypeError("questions go in the rounds of the whole executor")


def _among(
    owners: Sequence[int], function: Callable[..., R], whole: Executor, /, *args: Any, **keys: Any
) -> R:
    return function(_SomeOwners(whole, owners), *args, **keys)
